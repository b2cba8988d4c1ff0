"""The seizure detector's alarms: on healthy people, on left-out patients, and with starts cut off.

    python benchmarks/seizure_alarms.py [DATA] [--seeds 3] [--set events.start_above=0.8]

DATA holds seizure/, workload/ and imagery/physionet-*. Onsets lie at similar times in the seizure
files, so each is also scored without a random part, up to 80%, of the time before its onset.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, median

import numpy as np

from nasion.cli.output import log_to_stderr, progress_bar
from nasion.console import print_table
from nasion.evaluation.cohort import load_cohort, scan_sites
from nasion.evaluation.design import FEDERATED, Design
from nasion.evaluation.runs.arms import Run, plan_runs
from nasion.evaluation.runs.store import Tested
from nasion.evaluation.runs.training import train_and_test
from nasion.evaluation.scores.events import alarms_in, tally_events, true_spans
from nasion.evaluation.scores.windows import mean_score
from nasion.simulation.studies import load_study, plan_for
from nasion_edge.features.inputs import InputStage
from nasion_edge.pipeline import Pipeline, is_next_step, usable_layout
from nasion_edge.recordings.archive.folder import read_recording, scan_folder
from nasion_edge.recordings.classes import NO_CLASS, label_windows
from nasion_edge.training.dataset import load_dataset
from nasion_edge.training.workers import local_workers
from nasion_protos.base.arrays import Tensors
from nasion_protos.base.errors import NasionError
from nasion_protos.base.files import default_cache
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import seeded

MOST_CUT = 0.8


def with_start_cut(whole: Tested, study: Study, weights: Tensors) -> Tested:
    from nasion_models.classifier import build_classifier, probabilities_of

    recording = read_recording(whole.path)
    onset_s = min((start for start, _ in true_spans(whole, study)), default=0.0)
    share = seeded(study.seed, "cut", whole.path.name).uniform(0, MOST_CUT)
    cut = round(share * onset_s * recording.rate_hz)
    samples = np.concatenate([block.samples for block in recording.blocks()], axis=1)[:, cut:]
    source = recording.used_channels, recording.rate_hz
    stage = InputStage(study, usable_layout(study, *source, str(whole.path)))
    pipeline = Pipeline(study, *source, stage)
    pipeline.restart(cut / recording.rate_hz)
    parts = [part for part in pipeline.push(samples) if part.judged]
    onsets_s = np.concatenate([part.onsets_s for part in parts])
    follows = is_next_step(np.diff(onsets_s, prepend=-np.inf), study)
    classifier = build_classifier(plan_for(study), weights)
    found = probabilities_of(classifier, (part.inputs for part in parts), follows)
    labels = label_windows(whole.events, study, onsets_s)
    return replace(whole, onsets_s=onsets_s, labels=labels, probabilities=found)


def tested_both_ways(run: Run, study: Study) -> dict[str, list[Tested]]:
    model, whole = train_and_test(run)
    seeded_study = study.model_copy(update={"seed": run.study.seed})
    cut = [with_start_cut(each, seeded_study, model.weights) for each in whole]
    return {"whole": whole, "start cut": cut}


def tested_on_healthy(run: Run) -> dict[str, list[Tested]]:
    tested = train_and_test(run)[1]
    return {"healthy": [replace(t, labels=np.full_like(t.labels, NO_CLASS)) for t in tested]}


def row_of(seeds: Sequence[Sequence[Tested]], study: Study) -> list[str]:
    tallies = [tally_events(tested, study) for tested in seeds]
    caught = fmean(tally.caught for tally in tallies)
    return [
        *(f"{fmean(mean_score(t, m) for t in seeds):.3f}" for m in ("auroc", "balanced_accuracy")),
        f"{caught:.1f} of {tallies[0].events} ({caught / tallies[0].events:.0%})",
        f"{fmean(median(tally.delays_s or [np.nan]) for tally in tallies):.1f}",
        f"{fmean(tally.early_alarms for tally in tallies):.1f}",
    ]


def measure(
    data: Path, study: Study, design: Design, jobs: int | None
) -> dict[str, list[list[Tested]]]:
    """For "whole", "start cut" and "healthy": each seed's recordings."""
    folders = {site.name: site for site in sorted(data.glob("seizure/*")) if site.is_dir()}
    others = [*sorted(data.glob("workload/*/")), *sorted(data.glob("imagery/physionet-*/"))]
    if not folders or not others:
        raise NasionError(f"{data}: needs seizure/, workload/ and imagery/. See docs/data.md.")
    found: dict[str, dict[int, list[Tested]]] = {}
    with local_workers(jobs) as workers, progress_bar() as progress:
        sites = load_cohort(scan_sites(folders), study, default_cache(), workers)
        healthy = {
            folder.name: load_dataset(scan_folder(folder), study, default_cache()).recordings
            for folder in others
        }
        folds = [run for run in plan_runs(study, sites, design) if run.arm == FEDERATED]
        on_all = [replace(run, training=sites, test=healthy) for run in folds if run.fold == 0]
        work = [partial(tested_both_ways, run, study) for run in folds]
        work += [partial(tested_on_healthy, run) for run in on_all]
        for done, (place, results) in enumerate(workers(work), start=1):
            seed = [*folds, *on_all][place].study.seed
            for kind, tested in results.items():
                found.setdefault(kind, {}).setdefault(seed, []).extend(tested)
            progress("runs", done, len(work))
    return {kind: [seeds[seed] for seed in sorted(seeds)] for kind, seeds in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("NASION_TEST_DATA"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    given = parser.parse_args()
    if given.data is None:
        parser.error("give the data folder, or set NASION_TEST_DATA")
    if given.seeds < 1 or (given.jobs or 0) < 0:
        parser.error("--seeds and --jobs start at 1")

    study = load_study("seizure", overrides=given.set)
    design = Design(seeds=given.seeds, compare=(FEDERATED,))
    found = measure(given.data, study, design, given.jobs)
    rows = []
    for kind in ("whole", "start cut"):
        for site in [*sorted({each.site for each in found[kind][0]}), None]:
            seeds = [[t for t in seed if site in (None, t.site)] for seed in found[kind]]
            rows.append([kind, site or "(all)", *row_of(seeds, study)])
    headings = ["AUROC", "balanced accuracy", "caught", "median delay (s)", "early alarms"]
    print_table(["files", "site", *headings], [*rows, ["chance", "", "0.500", "0.500", "", "", ""]])
    print(f"Federated, {design.folds} folds by subject, mean of {given.seeds} seeds.")
    hours = sum(each.duration_s for each in found["healthy"][0]) / 3600
    alarms = [sum(len(alarms_in(each, study)) for each in seed) for seed in found["healthy"]]
    print(f"Alarms in {hours:.1f} hours of healthy EEG, for each seed: {alarms}")


if __name__ == "__main__":
    log_to_stderr()
    try:
        main()
    except NasionError as error:
        sys.exit(f"error: {error}")
