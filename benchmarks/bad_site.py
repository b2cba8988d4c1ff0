"""What one bad site does: the seizure patients in five sites, of which one alters its updates.

    python benchmarks/bad_site.py [DATA] [--seeds 3] [--set federation.rounds=3]

DATA/seizure holds a folder per site. Exits with 1 unless the median stays within 0.02 AUROC of
its clean run under every fault, and FedAvg loses more than that under at least one.
"""

import argparse
import os
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean

from nasion.cli.output import log_to_stderr, progress_bar
from nasion.console import Progress, print_table
from nasion.evaluation.cohort import load_cohort, scan_sites
from nasion.evaluation.design import FEDERATED, Design
from nasion.evaluation.folds import Sites, by_subject
from nasion.evaluation.runs.arms import Run, plan_runs
from nasion.evaluation.runs.store import TestedRecording
from nasion.evaluation.runs.training import train_and_test
from nasion.evaluation.scores.windows import mean_score
from nasion.simulation.studies import load_study
from nasion_edge.training.dataset import LabelledRecording
from nasion_edge.training.workers import Workers, local_workers
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.base.files import default_cache
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import Update, seeded

SITES = 5
BAD_SITE = "site-1"
STRATEGIES = ("fedavg", "median")
FAULTS = {"none": 1, "scaled ×100": 100, "sign-flipped": -1, "sign-flipped ×10": -10}
TOLERANCE = 0.02

Case = tuple[str, str]
"""A strategy and a fault."""


def dealt_anew(run: Run) -> Sites:
    patients = [
        [replace(each, subject=f"{site}/{subject}") for each in own]
        for site, recordings in run.training.items()
        for subject, own in by_subject(recordings).items()
    ]
    if len(patients) < SITES:
        raise InputError(f"A fold trains on {len(patients)} patients, too few for {SITES} sites.")
    sites: dict[str, list[LabelledRecording]] = {f"site-{n + 1}": [] for n in range(SITES)}
    order = seeded(run.study.seed, "five sites", run.fold).permutation(len(patients))
    for turn, patient in enumerate(order):
        sites[f"site-{turn % SITES + 1}"] += patients[patient]
    return sites


def tested_with_bad_site(run: Run, factor: int) -> list[TestedRecording]:
    def alter(site: str, round: int, update: Update) -> Update:
        if site != BAD_SITE or round == 0:  # round 0 carries feature sums, not weights
            return update
        return replace(update, tensors={n: value * factor for n, value in update.tensors.items()})

    return train_and_test(replace(run, training=dealt_anew(run)), alter)[1]


def scores(
    studies: dict[str, Study], sites: Sites, design: Design, workers: Workers, progress: Progress
) -> dict[Case, dict[str, float]]:
    cases = [
        ((strategy, fault), run)
        for strategy, study in studies.items()
        for run in plan_runs(study, sites, design)
        if run.arm == FEDERATED
        for fault in FAULTS
    ]
    jobs = [partial(tested_with_bad_site, run, FAULTS[fault]) for (_, fault), run in cases]
    found: dict[Case, dict[int, list[TestedRecording]]] = {case: {} for case, _ in cases}
    for done, (place, tested) in enumerate(workers(jobs), start=1):
        case, run = cases[place]
        found[case].setdefault(run.study.seed, []).extend(tested)
        progress("runs", done, len(jobs))
    return {
        case: {
            metric: fmean(mean_score(tested, metric) for tested in seeds.values())
            for metric in ("auroc", "balanced_accuracy")
        }
        for case, seeds in found.items()
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("NASION_TEST_DATA"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    given = parser.parse_args()
    if given.data is None:
        parser.error("give the data folder, or set NASION_TEST_DATA")
    if given.seeds < 1 or given.folds < 2 or (given.jobs or 0) < 0:
        parser.error("--seeds and --jobs start at 1, and --folds at 2")
    folders = {site.name: site for site in sorted(given.data.glob("seizure/*")) if site.is_dir()}
    if not folders:
        parser.error(f"{given.data / 'seizure'} needs a folder per site")

    studies = {
        name: load_study(
            "seizure", method="channel-set", overrides=[*given.set, f"federation.strategy={name}"]
        )
        for name in STRATEGIES
    }
    design = Design(given.folds, seeds=given.seeds, compare=(FEDERATED,))
    with local_workers(given.jobs) as workers, progress_bar() as progress:
        sites = load_cohort(scan_sites(folders), studies["fedavg"], default_cache(), workers)
        found = scores(studies, sites, design, workers, progress)
    change = {case: each["auroc"] - found[case[0], "none"]["auroc"] for case, each in found.items()}
    rows = [
        [*case, f"{each['auroc']:.3f}", f"{change[case]:+.3f}", f"{each['balanced_accuracy']:.3f}"]
        for case, each in found.items()
    ]
    print_table(
        ["strategy", "fault at one site", "AUROC", "change", "balanced accuracy"],
        [*rows, ["chance", "", "0.500", "", "0.500"]],
    )
    holds = all(abs(change["median", fault]) <= TOLERANCE for fault in FAULTS)
    degrades = any(change["fedavg", fault] < -TOLERANCE for fault in FAULTS)
    print(f"Mean over the original sites; {given.folds} folds by subject, seeds: {given.seeds}.")
    print(f"The median stays within {TOLERANCE} AUROC: {'yes' if holds else 'NO'}.")
    print(f"FedAvg loses more than that: {'yes' if degrades else 'NO'}.")
    return 0 if holds and degrades else 1


if __name__ == "__main__":
    log_to_stderr()
    try:
        sys.exit(main())
    except NasionError as error:
        sys.exit(f"error: {error}")
