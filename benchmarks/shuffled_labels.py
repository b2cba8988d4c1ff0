"""Does anything leak? With the training labels shuffled, every task must fall to chance.

    python benchmarks/shuffled_labels.py [DATA] [--task TASK] [--set federation.rounds=3]

DATA holds a folder per task, and in it a folder per site. Exits with 1 if a task's AUROC,
averaged over the shuffles, is outside 0.4 to 0.6.
"""

import argparse
import os
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np

from nasion.cli.output import log_to_stderr, progress_bar
from nasion.console import Progress, print_table
from nasion.evaluation.cohort import load_cohort, scan_sites
from nasion.evaluation.design import FEDERATED, Design
from nasion.evaluation.folds import Sites
from nasion.evaluation.runs.arms import Run, plan_runs
from nasion.evaluation.runs.store import TestedRecording
from nasion.evaluation.runs.training import train_and_test
from nasion.evaluation.scores.windows import mean_score
from nasion.simulation.studies import load_study
from nasion_edge.training.workers import Workers, local_workers
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.base.files import default_cache
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import seeded

TASKS = ("seizure", "imagery", "workload")
# The default detector also learns from synthetic examples, which shuffling does not touch.
METHODS = {"seizure": "channel-set"}
LOWEST, HIGHEST = 0.4, 0.6


def shuffled(sites: Sites, rng: np.random.Generator) -> Sites:
    """Across each whole site: a single recording may hold one class only."""
    result = {}
    for site, recordings in sites.items():
        labels = np.concatenate([each.labels for each in recordings])
        labels[labels >= 0] = rng.permutation(labels[labels >= 0])
        parts = np.split(labels, np.cumsum([len(each.labels) for each in recordings])[:-1])
        result[site] = [replace(r, labels=p) for r, p in zip(recordings, parts, strict=True)]
    return result


def tested_after_shuffling(run: Run) -> list[TestedRecording]:
    training = shuffled(run.training, seeded(run.study.seed, "shuffle", run.fold))
    return train_and_test(replace(run, training=training))[1]


def aurocs(
    study: Study, folder: Path, design: Design, workers: Workers, progress: Progress
) -> list[float]:
    """One per shuffle. Each has its own seed, and so its own folds and first weights."""
    folders = {site.name: site for site in sorted(folder.glob("*")) if site.is_dir()}
    if not folders:
        raise InputError(f"{folder}: no sites. DATA needs a folder per task, and in it per site.")
    sites = load_cohort(scan_sites(folders), study, default_cache(), workers, progress)
    runs = [run for run in plan_runs(study, sites, design) if run.arm == FEDERATED]
    by_seed: dict[int, list[TestedRecording]] = {}
    jobs = [partial(tested_after_shuffling, run) for run in runs]
    for done, (place, tested) in enumerate(workers(jobs), start=1):
        by_seed.setdefault(runs[place].study.seed, []).extend(tested)
        progress(f"{study.name}: runs", done, len(runs))
    return [mean_score(tested, "auroc") for tested in by_seed.values()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("NASION_TEST_DATA"))
    parser.add_argument("--task", action="append", choices=TASKS, help="Repeatable; default all.")
    parser.add_argument("--shuffles", type=int, default=10)
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    given = parser.parse_args()
    if given.data is None:
        parser.error("give the data folder, or set NASION_TEST_DATA")
    if given.shuffles < 1 or given.folds < 2 or (given.jobs or 0) < 0:
        parser.error("--shuffles and --jobs start at 1, and --folds at 2")

    studies = {
        task: load_study(task, method=METHODS.get(task), overrides=given.set)
        for task in given.task or TASKS
    }
    design = Design(given.folds, seeds=given.shuffles, compare=(FEDERATED,))
    with local_workers(given.jobs) as workers, progress_bar() as progress:
        found = {
            t: aurocs(s, given.data / t, design, workers, progress) for t, s in studies.items()
        }
    at_chance = {task: LOWEST <= fmean(each) <= HIGHEST for task, each in found.items()}
    print_table(
        ["task", "method", "mean AUROC", "lowest", "highest", "chance", f"{LOWEST} to {HIGHEST}"],
        [
            [
                *(task, studies[task].method),
                *(f"{value:.3f}" for value in (fmean(each), min(each), max(each), 0.5)),
                "yes" if at_chance[task] else "NO",
            ]
            for task, each in found.items()
        ],
    )
    print(f"Federated, {given.shuffles} shuffles of {given.folds} folds; tested on true labels.")
    return 0 if all(at_chance.values()) else 1


if __name__ == "__main__":
    log_to_stderr()
    try:
        sys.exit(main())
    except NasionError as error:
        sys.exit(f"error: {error}")
