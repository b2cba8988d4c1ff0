"""Scaling, an encoder and a linear head: the network that is trained and exported.

An encoder is a module built from a Plan. It has a `width`, and maps `(values, known)` to
(windows, width). Both arguments hold one tensor per input; `known` is 1 where a value exists,
and both are 0 where it does not.

A network that remembers also has a `Memory`, which takes what its encoder gives for one window
and a (windows, state_width) state, and returns (windows, width) and the next state. A state of
zeros remembers nothing.
"""

import importlib
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nasion_models.networks import network_entry
from nasion_models.objectives import OBJECTIVES
from nasion_models.sandwich import SLOTS
from nasion_models.sandwich.layers import Middle
from nasion_protos.base.arrays import Bools, Floats, Tensors
from nasion_protos.study.plan import Plan

_FARTHEST_SD = 8.0  # one wild value must not decide a window
_VALUES_AT_ONCE = 2**19


class _Scaling(nn.Module):
    mean: Tensor
    sd: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(columns))
        self.register_buffer("sd", torch.ones(columns))

    def forward(self, values: Tensor) -> Tensor:
        return ((values - self.mean) / self.sd).clamp(-_FARTHEST_SD, _FARTHEST_SD)


class Classifier(nn.Module):
    def __init__(self, plan: Plan, slots: int = 1) -> None:
        super().__init__()
        entry = network_entry(plan.study)
        module = importlib.import_module(
            entry.module if "." in entry.module else f"nasion_models.networks.{entry.module}"
        )
        self._scaled = plan.columns.keys() - entry.unscaled
        self._ranks_by_head = entry.ranks_by_head
        self.scaling = nn.ModuleDict({n: _Scaling(len(c)) for n, c in plan.columns.items()})
        self.encoder: Any = (
            module.Encoder(plan, slots) if entry.is_sandwich else module.Encoder(plan)
        )
        self.memory: Any = module.Memory(plan) if entry.remembers else None
        self.head = nn.Linear((self.memory or self.encoder).width, len(plan.study.classes))
        self.objective: Any = None
        pretraining = plan.study.pretraining
        if pretraining.rounds and pretraining.objective:
            name = f"nasion_models.objectives.{OBJECTIVES[pretraining.objective].module}"
            self.objective = importlib.import_module(name).Objective(plan, self.encoder.width)

    def scaled(self, inputs: dict[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """An encoder's `values` and `known`."""
        values, known = {}, {}
        for name, given in inputs.items():
            absent = torch.isnan(given)
            scaled = self.scaling[name](given) if name in self._scaled else given
            values[name] = torch.where(absent, 0.0, scaled)
            known[name] = (~absent).to(given.dtype)
        return values, known

    def encode(self, inputs: dict[str, Tensor]) -> Tensor:
        """Each window by itself."""
        return self.encoder(*self.scaled(inputs), *[self.head] * self._ranks_by_head)

    def recall(self, encoded: Tensor, follows: Bools | None = None) -> Tensor:
        """(windows, width). Memory passes to each window that `follows` the one before it."""
        if self.memory is None:
            return encoded
        begins = np.ones(len(encoded), bool) if follows is None else np.append(True, ~follows[1:])
        starts = np.flatnonzero(begins)
        lengths = np.diff(starts, append=len(encoded))
        starts, lengths = starts[np.argsort(-lengths, kind="stable")], np.sort(lengths)[::-1]
        # All stretches advance side by side, the longest first, so those that end drop off.
        state = encoded.new_zeros(len(starts), self.memory.state_width)
        rows, recalled = [], []
        for time in range(lengths[0]):
            rows.append(starts[lengths > time] + time)
            output, state = self.memory(encoded[rows[-1]], state[: len(rows[-1])])
            recalled.append(output)
        return torch.cat(recalled)[np.argsort(np.concatenate(rows))]

    def embed(self, inputs: dict[str, Tensor], follows: Bools | None = None) -> Tensor:
        return self.recall(self.encode(inputs), follows)

    def forward(self, inputs: dict[str, Tensor], follows: Bools | None = None) -> Tensor:
        """(windows, classes) logits."""
        return self.head(self.embed(inputs, follows))


def build_classifier(plan: Plan, weights: Tensors | None = None) -> Classifier:
    """The study's network with these weights, and otherwise the first ones that its seed gives.

    A model file lacks the weights that only pretraining uses.
    """
    torch.set_num_threads(1)  # the same sums on every machine, and a core left for acquisition
    torch.manual_seed(plan.study.seed)
    classifier = Classifier(plan, len(weights[SLOTS]) if weights and SLOTS in weights else 1).eval()
    if weights is not None:
        classifier.load_state_dict(classifier.state_dict() | as_torch(weights))
    return classifier


def weights_of(classifier: Classifier) -> Tensors:
    return {name: tensor.numpy().copy() for name, tensor in classifier.state_dict().items()}


def as_torch(arrays: Tensors) -> dict[str, Tensor]:
    # torch wants writable memory, which arrays from a memory map or from bytes are not.
    return {n: torch.from_numpy(np.require(a, np.float32, ["C", "W"])) for n, a in arrays.items()}


@torch.no_grad()
def probabilities_of(
    classifier: Classifier, inputs: Tensors | Iterable[Tensors], follows: Bools | None = None
) -> Floats:
    """(windows, classes), from the inputs whole or in consecutive parts."""
    parts = _encoded(classifier, [inputs] if isinstance(inputs, dict) else inputs)
    if isinstance(classifier.memory, Middle):
        logits = torch.cat([*map(classifier.head, _along(classifier.memory, parts, follows))])
    else:
        logits = classifier.head(classifier.recall(torch.cat([*parts]), follows))
    return torch.softmax(logits, dim=1).numpy()


def _encoded(classifier: Classifier, parts: Iterable[Tensors]) -> Iterator[Tensor]:
    for part in parts:
        at_once = max(1, _VALUES_AT_ONCE // sum(values[0].size for values in part.values()))
        for start in range(0, len(next(iter(part.values()))), at_once):
            some = {name: values[start : start + at_once] for name, values in part.items()}
            yield classifier.encode(as_torch(some))


def _along(middle: Middle, parts: Iterable[Tensor], follows: Bools | None) -> Iterator[Tensor]:
    """Part by part, since a whole recording's feature maps are large."""
    blank = state = torch.zeros(1, middle.state_width)
    passed = 0
    for part in parts:
        goes_on = np.zeros(len(part), bool) if follows is None else follows[passed:][: len(part)]
        passed += len(part)
        for start, stop in pairwise([0, *(1 + np.flatnonzero(~goes_on[1:])), len(part)]):
            outputs, state = middle.along(part[start:stop], state if goes_on[start] else blank)
            yield outputs
