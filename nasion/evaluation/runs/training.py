"""Carrying out one run. This is what a worker does, and the only part that loads torch."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from nasion.evaluation.design import LOGISTIC
from nasion.evaluation.runs.arms import Run
from nasion.evaluation.runs.logistic import fit_logistic, logistic_probabilities
from nasion.evaluation.runs.store import Model, TestedRecording, save_run
from nasion.simulation.studies import plan_for
from nasion_coordinator.state.history import learning_curves
from nasion_edge.training.dataset import LabelledRecording
from nasion_protos.base.arrays import Floats
from nasion_protos.wire.updates import Update


def carry_out(run: Run, file: Path) -> None:
    model, tested = logistic_and_test(run) if run.arm == LOGISTIC else train_and_test(run)
    save_run(file, model, tested)


def train_and_test(
    run: Run, in_transit: Callable[[str, int, Update], Update] = lambda site, round, update: update
) -> tuple[Model, list[TestedRecording]]:
    """The study's network. `in_transit` can alter an update on its way, as in `federate`."""
    from nasion.evaluation.runs.subject_losses import subject_losses
    from nasion.simulation.federate import federate, window_probabilities

    plan = plan_for(run.study)
    outcome = federate(plan, run.training, compare_alone=False, in_transit=in_transit)
    tested = []
    for site, recordings in run.test.items():
        weights = outcome.personal.get(site, outcome.weights)
        tested += [_tested(site, r, window_probabilities(plan, weights, r)) for r in recordings]
    if outcome.calibration:
        tested = [replace(each, rule=outcome.calibration.rule) for each in tested]
    model = Model(
        outcome.weights,
        personal=outcome.personal,
        best_round=outcome.best_round,
        history=learning_curves(outcome.history, run.study.rounds),
        held_out={site: sorted(subjects) for site, subjects in outcome.held_out.items()},
        losses=subject_losses(plan, run, outcome),
    )
    return model, tested


def logistic_and_test(run: Run) -> tuple[Model, list[TestedRecording]]:
    fitted = fit_logistic([each for site in run.training.values() for each in site], run.study)
    tested = [
        _tested(site, recording, logistic_probabilities(fitted, recording, run.study))
        for site, recordings in run.test.items()
        for recording in recordings
    ]
    return Model({"weight": fitted[-1].coef_, "bias": fitted[-1].intercept_}), tested


def _tested(site: str, recording: LabelledRecording, probabilities: Floats) -> TestedRecording:
    return TestedRecording(
        site,
        recording.subject,
        recording.path,
        recording.duration_s,
        recording.events,
        recording.features.windows()[0],
        recording.labels,
        probabilities,
    )
