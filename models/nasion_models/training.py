"""The local training step."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nasion_models.augmentations import augment
from nasion_models.classifier import Classifier, as_torch, build_classifier, weights_of
from nasion_models.examples import Examples
from nasion_models.networks import windows_in_sequence
from nasion_models.scaling import sds_in
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import Plan
from nasion_protos.study.schema import Study

_MOMENTUM = 0.9

Loss = Callable[[Classifier, np.random.Generator], Tensor]
"""Draws a batch, and gives its loss."""


@dataclass(frozen=True)
class TrainingOutcome:
    weights: Tensors
    loss: float
    mean_gradient: Tensors
    """Of the loss alone, over all steps: SCAFFOLD's control variate."""


def learning_rate_in(study: Study, round: int) -> float:
    """With the cosine, a phase's last rounds settle instead of wandering between the sites."""
    before = study.pretraining.rounds
    if round <= before:
        rate, progress = study.pretraining.learning_rate, (round - 1) / before
    else:
        rate, progress = (
            study.training.learning_rate,
            (round - 1 - before) / study.federation.rounds,
        )
    decays = study.training.schedule == "cosine"
    return (1 + math.cos(math.pi * progress)) / 2 * rate if decays else rate


def optimiser_for(
    study: Study, parameters: Iterable[Tensor], learning_rate: float, weight_decay: float
) -> torch.optim.Optimizer:
    if study.training.optimiser == "sgd":
        return torch.optim.SGD(
            parameters, learning_rate, _MOMENTUM, weight_decay=weight_decay, fused=True
        )
    return torch.optim.AdamW(parameters, learning_rate, weight_decay=weight_decay, fused=True)


def soft_cross_entropy(logits: Tensor, targets: Tensor, invisible: Tensor | None = None) -> Tensor:
    """The mean over the rows of `targets` that are not all zeros.

    `invisible` is each class's share of windows that look like another class. Those then cost
    little, and the network need not stretch the class to take them in.
    """
    logs = logits.log_softmax(dim=1)
    if invisible is not None:
        logs = torch.logaddexp(logs + torch.log1p(-invisible), invisible.log())
    return -(targets * logs).sum() / targets.sum().clamp(min=1)


def invisible_shares(study: Study) -> Tensor | None:
    if not (study.events and study.training.invisible):
        return None
    return study.training.invisible * torch.tensor([c == study.events.label for c in study.classes])


def labelled_loss(
    plan: Plan,
    weights: Tensors,
    examples: Examples,
    averages: Tensors,
    synthetic: Examples | None = None,
) -> Loss:
    """Cross-entropy. `averages` are those that target sites have shared, if any."""
    study, sds, time = plan.study, sds_in(weights, plan.columns), windows_in_sequence(plan.study)
    count = study.training.batch_size
    made_up = min(round(study.training.synthetic * count), count - 1) if synthetic else 0
    invisible = invisible_shares(study)
    follows = np.tile(np.arange(time) > 0, count)

    def loss(classifier: Classifier, rng: np.random.Generator) -> Tensor:
        drawn = examples.draw(count - made_up, rng, classes=len(study.classes), time=time)
        batch = augment(drawn, plan, sds, averages, rng)
        if synthetic and made_up:
            batch = batch.joined(synthetic.draw(made_up, rng, classes=len(study.classes)))
        inputs = {name: values.flatten(0, 1) for name, values in as_torch(batch.inputs).items()}
        with torch.set_grad_enabled(not study.training.freeze_encoder):
            encoded = classifier.encode(inputs)
        logits = classifier.head(classifier.recall(encoded, follows))
        return soft_cross_entropy(logits, torch.from_numpy(batch.targets).flatten(0, 1), invisible)

    return loss


def unlabelled_loss(plan: Plan, examples: Examples) -> Loss:
    """The study's pretraining objective."""
    study = plan.study

    def loss(classifier: Classifier, rng: np.random.Generator) -> Tensor:
        inputs = examples.draw_unlabelled(study.pretraining.batch_size, rng)
        return classifier.objective.loss(classifier, inputs, rng)

    return loss


def train(
    plan: Plan,
    weights: Tensors,
    loss_of: Loss,
    rng: np.random.Generator,
    *,
    steps: int,
    learning_rate: float,
    weight_decay: float,
    proximal: float = 0.0,
    correction: Tensors | None = None,
) -> TrainingOutcome:
    """Steps from `weights`. The result depends on the arguments alone.

    `proximal` pulls toward the starting weights (FedProx), and `correction` is added to every
    gradient (SCAFFOLD). Weights that the loss does not reach stay as they are.
    """
    classifier = build_classifier(plan, weights).train()
    torch.manual_seed(int(rng.integers(2**62)))
    parameters = dict(classifier.named_parameters())
    optimiser = optimiser_for(plan.study, parameters.values(), learning_rate, weight_decay)
    start, corrections = as_torch(weights), as_torch(correction or {})
    gradient_sums = {name: torch.zeros_like(value) for name, value in parameters.items()}
    loss_sum = 0.0
    for _ in range(steps):
        loss = loss_of(classifier, rng)
        optimiser.zero_grad()
        loss.backward()
        loss_sum += loss.item()
        for name, parameter in parameters.items():
            if parameter.grad is None:
                continue
            gradient_sums[name] += parameter.grad
            if proximal:
                parameter.grad += proximal * (parameter.detach() - start[name])
            if corrections:
                parameter.grad += corrections[name]
        optimiser.step()
    mean_gradient = {name: (total / steps).numpy() for name, total in gradient_sums.items()}
    return TrainingOutcome(weights_of(classifier), loss_sum / steps, mean_gradient)
