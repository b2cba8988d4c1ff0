"""Scaling, an encoder and a linear head: the network that is trained and exported.

An encoder is a module built from a Plan. It has a `width`, and maps `(values, known)` to
(windows, width). Both arguments hold one tensor per input; `known` is 1 where a value exists,
and both are 0 where it does not.
"""

import importlib

import numpy as np
import torch
from torch import Tensor, nn

from nasion_models.networks import NETWORKS
from nasion_protos.arrays import Floats, Tensors
from nasion_protos.plan import Plan

_FARTHEST_SD = 8.0  # one wild value must not decide a window
_WINDOWS_AT_ONCE = 1024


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
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        entry = NETWORKS[plan.study.network.name]
        module = importlib.import_module(f"nasion_models.networks.{entry.module}")
        self.scaling = nn.ModuleDict({n: _Scaling(len(c)) for n, c in plan.columns.items()})
        self.encoder = module.Encoder(plan)
        self.head = nn.Linear(self.encoder.width, len(plan.study.classes))

    def embed(self, inputs: dict[str, Tensor]) -> Tensor:
        values, known = {}, {}
        for name, given in inputs.items():
            absent = torch.isnan(given)
            scaled = self.scaling[name](given) if name in self.scaling else given
            values[name] = torch.where(absent, 0.0, scaled)
            known[name] = (~absent).to(given.dtype)
        return self.encoder(values, known)

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        """(windows, classes) logits."""
        return self.head(self.embed(inputs))


def build_classifier(plan: Plan, weights: Tensors | None = None) -> Classifier:
    """The study's network with these weights, or else with the first ones that its seed gives."""
    torch.set_num_threads(1)  # the same sums on every machine, and a core left for acquisition
    torch.manual_seed(plan.study.seed)
    classifier = Classifier(plan).eval()
    if weights is not None:
        classifier.load_state_dict(as_torch(weights))
    return classifier


def weights_of(classifier: Classifier) -> Tensors:
    return {name: tensor.numpy().copy() for name, tensor in classifier.state_dict().items()}


def as_torch(arrays: Tensors) -> dict[str, Tensor]:
    # torch wants writable memory, which arrays from a memory map or from bytes are not.
    return {n: torch.from_numpy(np.require(a, np.float32, ["C", "W"])) for n, a in arrays.items()}


@torch.no_grad()
def probabilities_of(classifier: Classifier, inputs: Tensors) -> Floats:
    """(windows, classes)."""
    count = len(next(iter(inputs.values())))
    result = np.empty((count, classifier.head.out_features), np.float32)
    for start in range(0, count, _WINDOWS_AT_ONCE):
        part = slice(start, start + _WINDOWS_AT_ONCE)
        logits = classifier(as_torch({name: array[part] for name, array in inputs.items()}))
        result[part] = torch.softmax(logits, dim=1).numpy()
    return result
