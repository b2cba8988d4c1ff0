"""The seizure detector on people, sources and montages that it never trained on.

    python benchmarks/seizure_alarms.py [DATA] [--seeds 3] [--method M] [--set KEY=VALUE]

DATA holds seizure/ and background/. Each of their folders is a site, and each fold's alarm rule is
calibrated on subjects that are neither trained on nor tested. Exits with 1 if a target is missed.
"""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, median

import numpy as np
from scipy.signal import resample_poly

from nasion.cli.output import log_to_stderr, progress_bar
from nasion.console import print_table
from nasion.evaluation.cohort import load_cohort, scan_sites
from nasion.evaluation.design import FEDERATED, LOGISTIC, Design
from nasion.evaluation.runs.arms import Run, plan_runs
from nasion.evaluation.runs.store import TestedRecording
from nasion.evaluation.runs.training import logistic_and_test, train_and_test
from nasion.evaluation.scores.alarms import alarm_curve
from nasion.evaluation.scores.events import predicted, tally_events
from nasion.evaluation.scores.windows import mean_score
from nasion.simulation.studies import load_study, plan_for
from nasion_edge.channels.channel import Channel
from nasion_edge.features.inputs import InputStage
from nasion_edge.pipeline import Pipeline, is_next_step, usable_layout
from nasion_edge.recordings.archive.folder import read_recording
from nasion_edge.recordings.classes import label_windows
from nasion_edge.signal.channel_graph import ChannelGraph
from nasion_edge.training.workers import local_workers
from nasion_protos.base.arrays import Tensors
from nasion_protos.base.errors import NasionError
from nasion_protos.base.files import default_cache
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import seeded

MOST_CUT = 0.8
# The frontal poles stand in for AF3 and AF4. No seizure was recorded at the headset's other places.
HEADSET_PAIRS = ("F7-T7", "T7-P7", "F8-T8", "T8-P8", "Fp1-F3", "Fp2-F4")
AS_RECORDED, LEFT_OUT, BASELINE = "as recorded", "source left out", "logistic baseline"


def start_cut(channels, rate_hz, samples, cut_s):
    """Onsets lie at similar times in the files, which a model must not be able to use."""
    return channels, rate_hz, samples[:, round(cut_s * rate_hz) :], round(cut_s * rate_hz) / rate_hz


def as_headset(channels, rate_hz, samples, cut_s):
    """Its names, rate, DC offset and step of 0.51 µV."""
    rows = {name: ChannelGraph(channels).difference(*name.split("-")) for name in HEADSET_PAIRS}
    if any(row is None for row in rows.values()):
        return None
    slower = resample_poly(np.array([*rows.values()]) @ samples, 128, round(rate_hz), axis=1)
    names = [name.replace("Fp1", "AF3").replace("Fp2", "AF4") for name in rows]
    pairs = [Channel(name, *name.split("-")) for name in names]
    return pairs, 128, 0.51 * np.round((slower + 4200) / 0.51), 0.0


def as_sleep_channel(channels, rate_hz, samples, cut_s):
    """C3 against T8, which is next to the right ear; where that was not recorded, against P3."""
    row = ChannelGraph(channels).difference("C3", "T8")
    row = ChannelGraph(channels).difference("C3", "P3") if row is None else row
    slower = resample_poly(row[None] @ samples, 128, round(rate_hz), axis=1)
    return [Channel("C3-A2", "C3", "A2")], 128, slower, 0.0


FORMS = {"start cut": start_cut, "as the headset": as_headset, "as C3-A2": as_sleep_channel}


def presented(
    whole: TestedRecording, form: Callable, study: Study, weights: Tensors
) -> list[TestedRecording]:
    from nasion_models.classifier import build_classifier, probabilities_of

    recording = read_recording(whole.path)
    share = seeded(study.seed, "cut", whole.path.name).uniform(0, MOST_CUT)
    samples = np.concatenate([block.samples for block in recording.blocks()], axis=1)
    cut_s = share * predicted(whole, study).true_spans[0][0]
    if (changed := form(recording.used_channels, recording.rate_hz, samples, cut_s)) is None:
        return []
    *source, samples, start_s = changed
    pipeline = Pipeline(study, *source, InputStage(study, usable_layout(study, *source, "")))
    pipeline.restart(start_s)
    parts = [part for part in pipeline.push(samples) if part.judged]
    onsets_s = np.concatenate([part.onsets_s for part in parts])
    follows = is_next_step(np.diff(onsets_s, prepend=-np.inf), study)
    classifier = build_classifier(plan_for(study), weights)
    found = probabilities_of(classifier, (part.inputs for part in parts), follows)
    labels = label_windows(whole.events, study, onsets_s)
    return [replace(whole, onsets_s=onsets_s, labels=labels, probabilities=found)]


def tested_in_every_form(run: Run) -> dict[str, list[TestedRecording]]:
    if run.arm == LOGISTIC:
        return {BASELINE: logistic_and_test(run)[1]}
    model, tested = train_and_test(run)
    ictal = [each for each in tested if predicted(each, run.study).true_spans]
    return {AS_RECORDED: tested} | {
        name: [one for each in ictal for one in presented(each, form, run.study, model.weights)]
        for name, form in FORMS.items()
    }


def tested_left_out(run: Run) -> dict[str, list[TestedRecording]]:
    return {LEFT_OUT: train_and_test(run)[1]}


def figures_of(seeds: Sequence[Sequence[TestedRecording]], study: Study) -> dict[str, float]:
    tallies = [tally_events(tested, study) for tested in seeds]
    days = tallies[0].seconds / 86_400
    delays_s = [median(each.delays_s) for each in tallies if each.delays_s]
    ictal = [[each for each in tested if (each.labels > 0).any()] for tested in seeds]
    return {
        "hours": 24 * days,
        "events": tallies[0].events,
        "caught": fmean(each.caught for each in tallies),
        "share": fmean(each.caught / each.events if each.events else np.nan for each in tallies),
        "a day": fmean(each.false_alarms for each in tallies) / days,
        "unmerged a day": fmean(each.unmerged_false_alarms for each in tallies) / days,
        "delay (s)": fmean(delays_s) if delays_s else np.nan,
        "AUROC": fmean(mean_score(each, "auroc") for each in ictal) if ictal[0] else np.nan,
    }


def missed_targets(table: dict[tuple[str, str], dict[str, float]]) -> list[str]:
    def worst(form: str) -> float:
        rows = [row for (own, site), row in table.items() if own == form and not row["events"]]
        return max((row["a day"] for row in rows), default=0.0)

    everywhere = table[AS_RECORDED, "all"]
    targets = {
        "92% caught": everywhere["share"] >= 0.92,
        "5 false alarms a day": everywhere["a day"] <= 5,
        "no seizure-free source over 20": worst(AS_RECORDED) <= 20,
        "a delay of 15 s at boston": table[AS_RECORDED, "boston"]["delay (s)"] <= 15,
        "an AUROC of 0.945": everywhere["AUROC"] >= 0.945,
        "no source over 30 when left out": worst(LEFT_OUT) <= 30,
        "85% as the headset": table["as the headset", "all"]["share"] >= 0.85,
        "60% as C3-A2": table["as C3-A2", "all"]["share"] >= 0.6,
    }
    return [name for name, is_met in targets.items() if not is_met]


def report(found: dict[str, dict[int, list[TestedRecording]]], study: Study) -> int:
    table = {}
    for form, seeds in found.items():
        sites = sorted({each.site for each in seeds[study.seed]})
        for site in ["all", *sites * (form in (AS_RECORDED, LEFT_OUT))]:
            own = [[t for t in tested if site in ("all", t.site)] for tested in seeds.values()]
            table[form, site] = figures_of(own, study)
    rows = [
        [*key, *("-" if np.isnan(v) else f"{v:.{3 if 0 < v < 1 else 1}f}" for v in row.values())]
        for key, row in table.items()
    ]
    print_table(["form", "site", *table[AS_RECORDED, "all"]], rows)
    print("AUROC is per subject, averaged over the sites that have seizures. Chance is 0.5.\n")

    everywhere = table[AS_RECORDED, "all"]
    curves = [alarm_curve(tested, study) for tested in found[AS_RECORDED].values()]
    points = [
        [
            same[0]["start_above"],
            f"{fmean(each['caught'] for each in same) / everywhere['events']:.3f}",
            f"{24 * fmean(each['false_alarms'] for each in same) / everywhere['hours']:.1f}",
        ]
        for same in zip(*curves, strict=True)
    ]
    print_table(["one threshold for all folds", "share", "a day"], points[:9])
    if missed := missed_targets(table):
        print(f"Missed: {'; '.join(missed)}.")
    return bool(missed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("NASION_TEST_DATA"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--method")
    parser.add_argument("--set", action="append", default=[], dest="overrides")
    parser.add_argument(
        "--tuning",
        action="store_true",
        help="only the three quarters of the subjects that settings are chosen on, in 3 folds",
    )
    given = parser.parse_args()
    if given.data is None:
        parser.error("give DATA, or set NASION_TEST_DATA")
    study = load_study("seizure", method=given.method, overrides=given.overrides)
    folders = [*given.data.glob("seizure/*/"), *given.data.glob("background/*/")]
    found: dict[str, dict[int, list[TestedRecording]]] = {}
    with local_workers() as workers, progress_bar() as progress:
        archives = scan_sites({folder.name: folder for folder in sorted(folders)})
        sites = load_cohort(archives, study, default_cache(), workers, progress)
        design = Design(folds=3 if given.tuning else 4, seeds=given.seeds, compare=(FEDERATED,))
        for site, own in sites.items() if given.tuning else ():
            unseen = sorted({each.subject for each in own})[3::4]
            sites[site] = tuple(each for each in own if each.subject not in unseen)
        runs = [(tested_in_every_form, run) for run in plan_runs(study, sites, design)]
        if not given.tuning:
            by_source = plan_runs(study, sites, replace(design, folds="sites"))
            runs += [(tested_left_out, run) for run in by_source if run.arm == FEDERATED]
        jobs = [partial(*each) for each in runs]
        for done, (place, forms) in enumerate(workers(jobs), start=1):
            for form, tested in forms.items():
                found.setdefault(form, {}).setdefault(runs[place][1].study.seed, []).extend(tested)
            progress("runs", done, len(jobs))
    order = [AS_RECORDED, BASELINE, *FORMS, LEFT_OUT]
    return report({form: found[form] for form in order if form in found}, study)


if __name__ == "__main__":
    log_to_stderr()
    try:
        sys.exit(main())
    except NasionError as error:
        sys.exit(str(error))
