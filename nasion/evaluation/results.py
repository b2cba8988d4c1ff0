"""Reading a finished evaluation, for the report or for an analysis of one's own."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nasion.evaluation.cohort import load_cohort, scan_sites
from nasion.evaluation.runs.store import Model, TestedRecording, load_run
from nasion_edge.training.dataset import LabelledRecording
from nasion_edge.training.workers import in_this_process
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import default_cache
from nasion_protos.study.schema import Study

METRICS_FORMAT = 1
METRICS_FILE = "metrics.json"
RUNS_FOLDER = "runs"


@dataclass(frozen=True)
class StoredRun:
    arm: str
    """alone, federated, pooled or logistic."""
    seed: int
    fold: int
    site: str | None
    """The site that trained, in the arm `alone`."""
    model: Model
    tested: tuple[TestedRecording, ...]


@dataclass(frozen=True)
class MethodResults:
    study: Study
    runs: tuple[StoredRun, ...]

    def tested(self, arm: str, seed: int | None = None) -> list[TestedRecording]:
        """Every recording once, from the fold that left it out. By default of the first seed."""
        seed = self.study.seed if seed is None else seed
        chosen = [run for run in self.runs if (run.arm, run.seed) == (arm, seed)]
        return [recording for run in chosen for recording in run.tested]


@dataclass(frozen=True)
class Evaluation:
    metrics: dict[str, Any]
    """metrics.json, whose keys docs/evaluation.md lists."""
    methods: dict[str, MethodResults]

    def labelled(self, method: str) -> dict[str, tuple[LabelledRecording, ...]]:
        """Each site's recordings with their features; a `TestedRecording` has the same `path`.

        Unlike the rest, this needs the data folders. It is quick while the cache is kept.
        """
        archives = scan_sites(
            {site: Path(folder) for site, folder in self.metrics["folders"].items()},
            subject_pattern=self.metrics["subject_pattern"],
            file_is_subject=True,
        )
        return load_cohort(archives, self.methods[method].study, default_cache(), in_this_process)


def load_evaluation(out: Path) -> Evaluation:
    """The metrics in `out`, and for each method every run that they were computed from.

    `scores.events.predicted` gives a tested recording's alarms and events.
    """
    file = out / METRICS_FILE
    try:
        metrics = json.loads(file.read_bytes())
        is_known = metrics["kind"] == "evaluation" and metrics["format"] == METRICS_FORMAT
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        is_known = False
    if not is_known:
        raise InputError(
            f"{file}: not an evaluation that this version of Nasion can read. "
            "Run `nasion evaluate` with this folder as --out."
        )
    methods = {
        name: MethodResults(Study.model_validate(method["study"]), load_runs(out, method["runs"]))
        for name, method in metrics["methods"].items()
    }
    return Evaluation(metrics, methods)


def load_runs(out: Path, listed: list[dict[str, Any]]) -> tuple[StoredRun, ...]:
    return tuple(
        StoredRun(
            run["arm"],
            run["seed"],
            run["fold"],
            run["site"],
            *load_run(out / RUNS_FOLDER / run["file"]),
        )
        for run in listed
    )
