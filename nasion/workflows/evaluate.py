"""A whole evaluation: features, the runs that are not stored yet, then the metrics."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from nasion.console import Progress
from nasion.evaluation.cohort import load_cohort, scan_sites
from nasion.evaluation.design import Design
from nasion.evaluation.membership import audit_membership, runs_without_noise
from nasion.evaluation.results import (
    METRICS_FILE,
    METRICS_FORMAT,
    RUNS_FOLDER,
    load_evaluation,
    load_runs,
)
from nasion.evaluation.runs.arms import Run, plan_runs
from nasion.evaluation.runs.cluster import cluster_workers
from nasion.evaluation.runs.keys import run_file_name
from nasion.evaluation.runs.store import is_stored
from nasion.evaluation.runs.training import carry_out
from nasion.evaluation.scores.summary import summarise
from nasion_edge.training.workers import Workers, local_workers
from nasion_protos.base.files import default_cache, sole_use, write_whole
from nasion_protos.study.schema import Study

log = logging.getLogger(__name__)

REPORT_FILE = "report.html"
_VERSIONED = ("nasion", "numpy", "scipy", "torch", "scikit-learn", "timescoring")


def evaluate(
    studies: Sequence[Study],
    folders: Mapping[str, Path],
    out: Path,
    design: Design,
    *,
    subject_pattern: str | None = None,
    file_is_subject: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
    report: bool = True,
    progress: Progress = lambda stage, done, total: None,
) -> dict[str, Any]:
    """Write metrics.json, report.html and runs/ for one study per method; return the metrics."""
    archives = scan_sites(folders, subject_pattern=subject_pattern, file_is_subject=file_is_subject)
    folders = {site: archive.folder for site, archive in archives.items()}
    store, cache = out.absolute() / RUNS_FOLDER, default_cache().absolute()
    out.mkdir(parents=True, exist_ok=True)
    store.mkdir(exist_ok=True)
    hired: AbstractContextManager[Workers] = local_workers(jobs)
    if cluster is not None:
        hired = cluster_workers(cluster, read=list(folders.values()), written=[store, cache])

    with sole_use(store / ".lock", f"{out}: another evaluation is using it. Give another --out."):
        with hired as workers:
            # All are planned first, so that a mistake in the last method shows before training.
            planned = [
                plan_runs(study, load_cohort(archives, study, cache, workers, progress), design)
                for study in studies
            ]
            listed = [_complete(runs, store, workers, progress) for runs in planned]
            twins = [_complete(runs_without_noise(r), store, workers, progress) for r in planned]
        metrics = {
            "format": METRICS_FORMAT,
            "kind": "evaluation",
            "versions": {package: version(package) for package in _VERSIONED},
            "design": asdict(design) | {"compare": list(design.compare)},
            "folders": {site: str(folder) for site, folder in folders.items()},
            "subject_pattern": subject_pattern,
            "methods": {
                study.method: _method(out, study, design, folders, runs, noiseless)
                for study, runs, noiseless in zip(studies, listed, twins, strict=True)
            },
        }
        write_whole(out / METRICS_FILE, json.dumps(metrics, indent=2, allow_nan=False))
        (out / REPORT_FILE).unlink(missing_ok=True)  # it would tell of other metrics
        if report:
            from nasion.report.evaluation_report import (
                write_evaluation_report,  # loads torch, so only now
            )

            write_evaluation_report(out / REPORT_FILE, load_evaluation(out), planned[0])
    return metrics


def _method(
    out: Path,
    study: Study,
    design: Design,
    sites: Iterable[str],
    runs: list[dict[str, Any]],
    noiseless: list[dict[str, Any]],
) -> dict[str, Any]:
    stored = load_runs(out, runs)
    audits = audit_membership(stored + load_runs(out, noiseless), study)
    membership = {"arms": audits, "runs": noiseless}
    return summarise(stored, study, design, sites) | {"membership": membership, "runs": runs}


def _complete(
    runs: Sequence[Run], store: Path, workers: Workers, progress: Progress
) -> list[dict[str, Any]]:
    """Carry out the runs that the store lacks, and list them all."""
    if not runs:
        return []
    method = runs[0].study.method
    named = [(run, store / run_file_name(run)) for run in runs]
    jobs = [partial(carry_out, run, file) for run, file in named if not is_stored(file)]
    if stored := len(runs) - len(jobs):
        log.info("%s: %d of %d runs are stored already.", method, stored, len(runs))
    progress(f"{method}: runs", stored, len(runs))
    for done, _ in enumerate(workers(jobs), start=stored + 1):
        progress(f"{method}: runs", done, len(runs))
    return [
        {"arm": r.arm, "seed": r.study.seed, "fold": r.fold, "site": r.site, "file": file.name}
        for r, file in named
    ]
