"""The step of differential privacy: clip each unit's gradient, sum, add noise, and divide.

Sampling and noise come from the operating system, and never from the study's seed.
"""

import os
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap

from nasion_models.classifier import Classifier, as_torch
from nasion_models.examples import Batch
from nasion_models.training import Loss, soft_cross_entropy
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.study.schema import Study

_DRAWS_PER_VALUE = 4  # one draw's rounding would betray what it hides (Holohan and Braghin, 2021)
_VALUES_AT_ONCE = 2**23

Parameters = dict[str, Tensor]
Gradients = Callable[[Classifier, Parameters], Iterable[Tensor]]
"""Samples the units of one step, and gives their gradients in (units, weights) parts."""


def _uniform(count: int) -> Floats:
    """Strictly between 0 and 1."""
    return ((np.frombuffer(os.urandom(8 * count), np.uint64) >> np.uint64(12)) + 0.5) / 2.0**52


def sampled(count: int, chance: float) -> Bools:
    """Each unit by itself: Poisson sampling, which the accountant assumes."""
    return _uniform(count) < chance


def noise(count: int, sd: float) -> Tensor:
    draws = torch.special.ndtri(torch.from_numpy(_uniform(_DRAWS_PER_VALUE * count)))
    return draws.view(_DRAWS_PER_VALUE, count).sum(dim=0) * sd / _DRAWS_PER_VALUE**0.5


def clipped_sum(parts: Iterable[Tensor], count: int, largest_norm: float) -> Tensor:
    total = torch.zeros(count, dtype=torch.float64)
    for part in parts:
        gradients = part.double().nan_to_num(0, 0, 0)  # or one unit could be told by its overflow
        total += (largest_norm / gradients.norm(dim=1).clamp(min=largest_norm)) @ gradients
    return total


def learning_parameters(classifier: Classifier, study: Study) -> Parameters:
    frozen = "encoder." if study.training.freeze_encoder else ()
    return {n: value for n, value in classifier.named_parameters() if not n.startswith(frozen)}


def private_loss(study: Study, noise_multiplier: float, gradients: Gradients) -> Loss:
    """A stand-in whose gradient is the noised one. Its value means nothing."""
    privacy = study.privacy

    def loss(classifier: Classifier, _: np.random.Generator) -> Tensor:
        parameters = learning_parameters(classifier, study)
        flat = torch.cat([value.flatten() for value in parameters.values()])
        total = clipped_sum(gradients(classifier, parameters), len(flat), privacy.gradient_norm)
        total += noise(len(flat), noise_multiplier * privacy.gradient_norm)
        return flat @ (total / privacy.divisor).float()

    return loss


def gradient_of(loss: Tensor, parameters: Parameters) -> Tensor:
    """(1, weights)."""
    found = torch.autograd.grad(loss, [*parameters.values()], materialize_grads=True)
    return torch.cat([each.flatten() for each in found])[None]


def window_gradients(
    classifier: Classifier, parameters: Parameters, batch: Batch
) -> Iterator[Tensor]:
    fixed = {name: value.detach() for name, value in classifier.named_parameters()}
    learning = {name: fixed[name] for name in parameters}

    def loss(values: Parameters, inputs: dict[str, Tensor], targets: Tensor) -> Tensor:
        return soft_cross_entropy(functional_call(classifier, fixed | values, (inputs,)), targets)

    each_window = vmap(grad(loss), in_dims=(None, 0, 0), randomness="different")
    inputs, targets = as_torch(batch.inputs), torch.from_numpy(batch.targets)
    at_once = max(1, _VALUES_AT_ONCE // sum(value.numel() for value in learning.values()))
    for start in range(0, len(targets), at_once):
        some = slice(start, start + at_once)
        found = each_window(learning, {n: v[some] for n, v in inputs.items()}, targets[some])
        yield torch.cat([found[name].reshape(len(targets[some]), -1) for name in learning], dim=1)
