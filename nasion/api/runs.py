"""`nasion.simulate`, `nasion.evaluate` and `nasion.score`."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nasion.api.recordings import Recordings, as_folder, site_folders
from nasion.api.results import EvaluationResult, ScoreResult, SimulationResult, scores_in
from nasion.api.study import Settings, Study, StudySource, as_overrides, as_source, loaded_already
from nasion.evaluation.design import COMPARED, parse_design
from nasion.simulation.start_from import method_of, starting_from
from nasion.simulation.studies import load_study, try_plugins
from nasion_edge.inference.model import load_model
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.recordings.channel_maps import given_options
from nasion_protos.base.errors import InputError
from nasion_protos.study.protections import secured

PathLike = str | os.PathLike[str]


def simulate(
    study: StudySource,
    sites: Mapping[str, Recordings],
    *,
    out: PathLike,
    method: str | None = None,
    settings: Settings | None = None,
    seed: int | None = None,
    start_from: PathLike | None = None,
    jobs: int | None = 1,
    progress: Callable[[str, int, int], None] | None = None,
) -> SimulationResult:
    """Run a study as a federation would, and write its model, metrics and report into `out`.

    Each site is a data folder, or a dictionary from subjects to their `mne.io.Raw` objects.
    `jobs` is how many processes compute features; None is one for each core. With more than one,
    a script must start under `if __name__ == "__main__":`. `progress` is called with a stage's
    name, how much of it is done, and its total.
    """
    start, out = None if start_from is None else Path(start_from), Path(out)
    with site_folders(sites) as folders:
        if isinstance(study, Study):
            resolved = loaded_already(study, method, settings, seed)
        else:
            resolved = load_study(
                as_source(study),
                method=method,
                overrides=as_overrides(settings),
                seed=seed,
                defaults={"federation": {"min_sites": min(2, len(folders))}},
                usual_method=method_of(start),
            )
        resolved, earlier = starting_from(resolved, start)
        try_plugins(resolved := secured(resolved, len(folders)))
        from nasion.workflows import simulate as workflow  # loads torch, so after the checks

        metrics = workflow.simulate(
            resolved, folders, out, progress or _silent, earlier, _cores(jobs)
        )
    return SimulationResult(
        model=out / "model.onnx",
        report=out / "report.html",
        best_round=metrics["best_round"],
        metrics=metrics,
    )


def evaluate(
    study: StudySource,
    sites: Mapping[str, Recordings],
    *,
    out: PathLike,
    method: str | Sequence[str] | None = None,
    settings: Settings | None = None,
    seed: int | None = None,
    folds: int | str = 4,
    seeds: int = 3,
    compare: str | Sequence[str] = COMPARED,
    subject_sites: bool = False,
    label_share: float = 1.0,
    known_trials: int = 0,
    subject_pattern: str | None = None,
    file_is_subject: bool = False,
    jobs: int | None = 1,
    cluster: str | None = None,
    report: bool = True,
    progress: Callable[[str, int, int], None] | None = None,
) -> EvaluationResult:
    """Compare training alone, federated and pooled, on subjects left out of training.

    The arguments are those of `simulate`, and the options of `nasion evaluate`.
    """
    arms = compare if isinstance(compare, str) else ",".join(compare)
    design = parse_design(
        str(folds),
        seeds,
        arms,
        subject_sites=subject_sites,
        label_share=label_share,
        known_trials=known_trials,
    )
    if isinstance(study, Study):
        studies = [loaded_already(study, method, settings, seed)]
    else:
        methods: Sequence[str | None] = [method] if isinstance(method, str) else method or (None,)
        source, overrides = as_source(study), as_overrides(settings)
        studies = [load_study(source, method=m, overrides=overrides, seed=seed) for m in methods]
    with site_folders(sites) as folders:
        for each in studies:
            try_plugins(each)
        from nasion.workflows import evaluate as workflow

        metrics = workflow.evaluate(
            list({each.method: each for each in studies}.values()),
            folders,
            Path(out),
            design,
            subject_pattern=subject_pattern,
            file_is_subject=file_is_subject,
            jobs=_cores(jobs),
            cluster=cluster,
            report=report,
            progress=progress or _silent,
        )
    return EvaluationResult(
        report=Path(out) / workflow.REPORT_FILE if report else None, metrics=metrics
    )


def score(
    model: PathLike,
    recordings: Recordings,
    *,
    channels: PathLike | None = None,
    unit: str | None = None,
    rate_hz: float | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> ScoreResult:
    """Score a model file on labelled recordings, which are given as one site of `simulate` is.

    `channels` is a channel map's file. It, `unit` and `rate_hz` are for files that lack them.
    """
    from nasion.workflows import score as workflow

    loaded = load_model(Path(model))
    options = given_options(None if channels is None else Path(channels), unit, rate_hz)
    with as_folder(recordings, "recordings") as folder:
        metrics = workflow.score(loaded, scan_folder(folder, options), progress or _silent)
    return ScoreResult(**scores_in(metrics), metrics=metrics)


def _cores(jobs: Any) -> int | None:
    if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
        raise InputError(f"jobs={jobs!r}: give a number from 1, or None for one on each core.")
    return jobs


def _silent(stage: str, done: int, total: int) -> None:
    pass
