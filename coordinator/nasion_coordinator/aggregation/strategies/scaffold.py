"""SCAFFOLD (Karimireddy et al., 2020): sites correct their gradients for their own drift."""

import numpy as np

from nasion_coordinator.aggregation.strategies.averaging import FedAvg
from nasion_protos.base.arrays import Tensors
from nasion_protos.wire.tensors import with_prefix
from nasion_protos.wire.updates import CONTROL


class Scaffold(FedAvg):
    """Sites send their control variate whole, not its change, so a lost update leaves no bias."""

    @staticmethod
    def first_memory(trained: Tensors) -> Tensors:
        return with_prefix(CONTROL, {name: np.zeros_like(value) for name, value in trained.items()})

    def step(self, memory: Tensors, share_of_sites: float) -> tuple[Tensors, Tensors]:
        mean = self.combined()
        control: Tensors = {
            n: old + share_of_sites * (mean.pop(n) - old) for n, old in memory.items()
        }
        return mean, control
