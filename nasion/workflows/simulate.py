"""`nasion simulate`: one study, run once, as a real federation would run it."""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from nasion.console import Progress
from nasion.report.simulation_report import write_simulation_report
from nasion.simulation.federate import Outcome, federate
from nasion.simulation.sites import load_sites
from nasion.simulation.studies import plan_for
from nasion_coordinator.state.history import alarm_summary, learning_curves, site_summaries
from nasion_coordinator.state.provenance import sites_adding
from nasion_edge.training.dataset import gives_no_labels, is_event_free
from nasion_edge.training.sandwich_trainer import site_layout
from nasion_models.onnx_files.export import export_graph, export_shared
from nasion_models.onnx_files.model_file import card_in, model_file
from nasion_models.sandwich.assembly import own_model
from nasion_protos.base.errors import InputError, suggest
from nasion_protos.base.files import write_whole
from nasion_protos.study.claims import PrivacyFacts, privacy_summary
from nasion_protos.study.protections import FEWEST_SITES
from nasion_protos.study.schema import Study

METRICS_FORMAT = 1


def simulate(
    study: Study,
    folders: Mapping[str, Path],
    out: Path,
    progress: Progress,
    earlier_model: bytes | None = None,
    cores: int | None = None,
) -> dict[str, Any]:
    """Write model.onnx, metrics.json and report.html, and return the metrics."""
    if study.federation.min_sites > len(folders):
        raise InputError(
            f"The study needs {study.federation.min_sites} sites, but {len(folders)} are given. "
            "Add --site NAME=FOLDER, or lower federation.min_sites."
        )
    if study.privacy.secure_aggregation and len(folders) < FEWEST_SITES:
        raise InputError(
            f"Secure aggregation needs {FEWEST_SITES} sites, but {len(folders)} are given. "
            "Add --site NAME=FOLDER, or leave privacy.secure_aggregation out."
        )
    aligned_to = study.sandwich and study.sandwich.target
    for target in [*study.adaptation.targets, *([aligned_to] if aligned_to else [])]:
        if target.casefold() not in map(str.casefold, folders):
            raise InputError(
                f'The study names the target "{target}", but no site is called that. '
                + suggest(target, folders)
            )
    sites = load_sites(folders, study, progress, cores)
    if all(gives_no_labels(recordings, study, name) for name, recordings in sites.items()):
        raise InputError(
            "No site gives labels, so nothing can teach the classes. Add a site that has labels "
            "and is no target."
        )
    teaching = [own for name, own in sites.items() if not gives_no_labels(own, study, name)]
    if study.events and all(is_event_free(own, study) for own in teaching):
        raise InputError(
            f"No site has a {study.events.label}, so nothing can teach what one is. Add a site "
            "that has some."
        )
    out.mkdir(parents=True, exist_ok=True)
    plan = plan_for(study)
    outcome = federate(
        plan, sites, earlier_model=earlier_model, progress=partial(progress, "rounds")
    )

    progress("export", 0, 1)
    graph = export_shared(plan)[0]
    parts = {"model.onnx": (graph, plan, outcome.weights)}
    for site, weights in outcome.personal.items():
        parts[f"model-{site}.onnx"] = graph, plan, weights
        if study.sandwich:
            own = own_model(plan, site_layout(sites[site]), weights)
            parts[f"model-{site}.onnx"] = export_graph(*own), *own
    for name, each in parts.items():
        shared = outcome.calibration if name == "model.onnx" else None
        content = model_file(
            *each, round=outcome.best_round, sites=outcome.sites, calibration=shared
        )
        write_whole(out / name, content)
    progress("export", 1, 1)

    metrics = metrics_of(study, outcome, earlier_model)
    write_whole(out / "metrics.json", json.dumps(metrics, indent=2))
    write_simulation_report(out / "report.html", plan, folders, sites, outcome, metrics["privacy"])
    return metrics


def metrics_of(study: Study, outcome: Outcome, earlier_model: bytes | None) -> dict[str, Any]:
    earlier = (card_in(earlier_model).study,) if earlier_model else ()
    facts = PrivacyFacts(earlier, sites_adding(outcome.history, study.rounds), simulated=True)
    return {
        "format": METRICS_FORMAT,
        "study": study.model_dump(mode="json"),
        "privacy": privacy_summary(study, facts),
        "best_round": outcome.best_round,
        "chance": {"auroc": 0.5, "balanced_accuracy": 1 / len(study.classes)},
        "sites": site_summaries(outcome.history, outcome.best_round, study.classes),
        "alarms": alarm_summary(outcome.history, outcome.best_round, study.events),
        "history": learning_curves(outcome.history, study.rounds),
    }
