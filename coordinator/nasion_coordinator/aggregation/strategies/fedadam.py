"""Adam at the coordinator, with the mean update as its gradient (Reddi et al., 2021)."""

import numpy as np

from nasion_coordinator.aggregation.strategies.averaging import FedAvg
from nasion_protos.base.arrays import Tensors

_FIRST_DECAY, _SECOND_DECAY, _ADAPTIVITY = 0.9, 0.99, 1e-3


class FedAdam(FedAvg):
    @staticmethod
    def first_memory(trained: Tensors) -> Tensors:
        first = {f"first/{name}": np.zeros_like(value) for name, value in trained.items()}
        return first | {f"second/{n}": np.full_like(v, _ADAPTIVITY**2) for n, v in trained.items()}

    def step(self, memory: Tensors, share_of_sites: float) -> tuple[Tensors, Tensors]:
        changes: Tensors = {}
        moments: Tensors = {}
        for name, mean in self.combined().items():
            first = _FIRST_DECAY * memory[f"first/{name}"] + (1 - _FIRST_DECAY) * mean
            second = _SECOND_DECAY * memory[f"second/{name}"] + (1 - _SECOND_DECAY) * mean**2
            moments |= {f"first/{name}": first, f"second/{name}": second}
            rate = self.federation.server_learning_rate
            changes[name] = rate * first / (np.sqrt(second) + _ADAPTIVITY)
        return changes, moments
