"""A whole study in one process, through the same round logic as a real federation."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from nasion_coordinator.aggregation.round import Round, first_checkpoint, is_last
from nasion_coordinator.state.history import History, best_round, calibration_of
from nasion_edge.training.dataset import LabelledRecording
from nasion_edge.training.dp_trainer import PrivateTrainer
from nasion_edge.training.sandwich_trainer import SandwichTrainer
from nasion_edge.training.selection import choose_holdout
from nasion_edge.training.trainer import Trainer
from nasion_edge.training.whole_recordings import all_probabilities
from nasion_models.classifier import build_classifier, weights_of
from nasion_models.onnx_files.model_file import carried_over
from nasion_models.sandwich import shared_part
from nasion_models.sandwich.steps import MiddleSteps, step_together
from nasion_protos.base.arrays import Floats, Tensors
from nasion_protos.base.errors import NasionError
from nasion_protos.study.plan import Calibration, Plan
from nasion_protos.wire.quantising import for_sending
from nasion_protos.wire.updates import RefusedUpdate, Report, Update

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    weights: Tensors
    """Of the best round."""
    best_round: int
    sites: int
    """How many sites trained in the best round."""
    history: History
    held_out: dict[str, frozenset[str]]
    personal: dict[str, Tensors]
    """Each site's own weights, if it has fine-tuned them or has private layers."""
    calibration: Calibration | None = None


def federate(
    plan: Plan,
    sites: Mapping[str, Sequence[LabelledRecording]],
    *,
    earlier_model: bytes | None = None,
    compare_alone: bool = True,
    secrets: Mapping[str, str] | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    in_transit: Callable[[str, int, Update], Update] = lambda site, round, update: update,
) -> Outcome:
    """Run every round with every site online. `in_transit` can alter an update on its way.

    Nothing is masked here: a secure sum equals the plain one, bit for bit. `secrets` are those of
    real sites, whose draws are then repeated.
    """
    held_out = {name: choose_holdout(data, plan.study, name) for name, data in sites.items()}
    kind = SandwichTrainer if plan.study.sandwich else Trainer
    kind = PrivateTrainer if plan.study.privacy.epsilon else kind
    trainers = {
        name: kind(
            plan,
            name,
            data,
            held_out[name],
            compare_alone=compare_alone,
            secret=(secrets or {}).get(name),
        )
        for name, data in sites.items()
    }
    layered = {name: t for name, t in trainers.items() if isinstance(t, SandwichTrainer)}
    memories: dict[str, Tensors] = {name: {} for name in sites}
    history: dict[int, dict[str, Report]] = {}
    candidates: dict[int, tuple[Tensors, int, dict[str, Tensors]]] = {}
    first = shared_part(plan.study, weights_of(build_classifier(plan)))
    if earlier_model:
        first = carried_over(earlier_model, plan, first)
    checkpoint = first_checkpoint(plan, first)
    while not is_last(plan, checkpoint):
        current = Round(plan, checkpoint)
        steps = {}
        if current.splits:
            steps = {
                n: t.begin(current.number, current.broadcast, memories[n])
                for n, t in layered.items()
            }
            step_together(middle := MiddleSteps(plan, current.broadcast, current.number), steps)
            current.middle = middle.weights()
        for name, trainer in trainers.items():
            trains = name in current.trainers
            if current.number == 0:
                update = trainer.sums()
            elif current.splits:
                update, memories[name] = layered[name].finish(
                    current.number, current.broadcast, memories[name], steps[name]
                )
            elif trains or name in current.scorers:
                before = memories[name]
                update, memory = trainer.work(
                    current.number, current.broadcast, before, trains=trains
                )
                update, residuals = for_sending(plan.study, update, before)
                memories[name] = memory | residuals
            else:
                continue
            try:
                current.add(name, in_transit(name, current.number, update))
            except RefusedUpdate as error:
                log.warning("Round %d: refused the update of %s: %s.", current.number, name, error)
        able = sum(map(current.is_able, checkpoint.members.values()))
        if current.trains and len(current.contributors) < min(current.quorum, able):
            raise NasionError(
                f"Round {current.number} has too few usable updates. "
                "Lower training.learning_rate, or set federation.clip_norm."
            )
        checkpoint = current.close()
        history[current.number] = current.reports
        if current.trains:
            candidates[current.number] = (
                checkpoint.weights,
                len(current.contributors),
                {n: memories[n] for n in layered},
            )
            progress(current.number, plan.study.rounds)

    best = best_round(history, plan.study.rounds, rule=plan.study.events)
    weights, contributors, memories = candidates[best]
    personalising = trainers if plan.study.training.personalise_steps else {}
    personal = {name: trainer.personalise(weights) for name, trainer in personalising.items()}
    for name, own in layered.items():
        memory = memories[name] if own.has_trained(memories[name]) else own.fit_to(weights)
        personal[name] = own.whole(weights, memory)
    calibration = calibration_of(history, best, plan.study.events)
    return Outcome(weights, best, contributors, history, held_out, personal, calibration)


def window_probabilities(plan: Plan, weights: Tensors, recording: LabelledRecording) -> Floats:
    """(windows, classes) from the cached features, NaN where a window cannot be judged."""
    return all_probabilities(build_classifier(plan, weights), recording, plan.study)
