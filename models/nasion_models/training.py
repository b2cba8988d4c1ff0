"""The local training step."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from nasion_models.classifier import as_torch, build_classifier, weights_of
from nasion_models.examples import Examples, drop_channels
from nasion_protos.arrays import Tensors
from nasion_protos.plan import Plan


@dataclass(frozen=True)
class Trained:
    weights: Tensors
    loss: float
    mean_gradient: Tensors
    """Of the loss alone, over all steps: SCAFFOLD's control variate."""


def train(
    plan: Plan,
    weights: Tensors,
    examples: Examples,
    rng: np.random.Generator,
    *,
    steps: int,
    learning_rate: float,
    proximal: float = 0.0,
    correction: Tensors | None = None,
) -> Trained:
    """AdamW steps from `weights`. The result depends on the arguments alone.

    `proximal` pulls toward the starting weights (FedProx), and `correction` is added to every
    gradient (SCAFFOLD).
    """
    training = plan.study.training
    classifier = build_classifier(plan, weights).train()
    torch.manual_seed(int(rng.integers(2**62)))
    parameters = dict(classifier.named_parameters())
    optimiser = torch.optim.AdamW(
        parameters.values(), learning_rate, weight_decay=training.weight_decay, fused=True
    )
    start, corrections = as_torch(weights), as_torch(correction or {})
    gradient_sums = {name: torch.zeros_like(value) for name, value in parameters.items()}
    loss_sum = 0.0
    for _ in range(steps):
        inputs, labels = examples.draw(training.batch_size, rng)
        if training.channel_dropout:
            drop_channels(inputs, training.channel_dropout, rng)
        loss = cross_entropy(classifier(as_torch(inputs)), torch.from_numpy(labels).long())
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
    return Trained(weights_of(classifier), loss_sum / steps, mean_gradient)
