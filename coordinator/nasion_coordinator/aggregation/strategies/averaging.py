"""Federated averaging (McMahan et al., 2017), which the other strategies vary."""

from typing import ClassVar

import numpy as np

from nasion_protos.base.arrays import Ints, Tensors
from nasion_protos.study.schema import Federation
from nasion_protos.wire.fixed_point import add_fixed, from_fixed


class FedAvg:
    """One round's aggregation. Updates are summed as they arrive, and none is kept.

    `memory` is what a strategy carries from round to round. Sites also receive, and return, the
    part of it that is named with the CONTROL prefix.
    """

    weighs_sites: ClassVar[bool] = True

    def __init__(self, federation: Federation) -> None:
        self.federation = federation
        self._sums: dict[str, Ints] = {}
        self._weight = 0

    @staticmethod
    def first_memory(trained: Tensors) -> Tensors:
        return {}

    def add(self, update: Tensors, weight: int) -> None:
        for name, values in update.items():
            add_fixed(self._sum_of(name, values.shape), values, weight)
        self._weight += weight

    def add_sum(self, weighted: dict[str, Ints], weight: int) -> None:
        for name, values in weighted.items():
            total = self._sum_of(name, values.shape)
            total += values
        self._weight += weight

    def _sum_of(self, name: str, shape: tuple[int, ...]) -> Ints:
        if name not in self._sums:
            self._sums[name] = np.zeros(shape, np.int64)
        return self._sums[name]

    def combined(self) -> Tensors:
        return {name: from_fixed(total, self._weight) for name, total in self._sums.items()}

    def step(self, memory: Tensors, share_of_sites: float) -> tuple[Tensors, Tensors]:
        """The change of each weight, and the new memory."""
        return self.combined(), memory
