"""Coordinate-wise median and trimmed mean (Yin et al., 2018), which outvote a bad site."""

import math

import numpy as np

from nasion_coordinator.aggregation.strategies.averaging import FedAvg
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.schema import Federation


class TrimmedMean(FedAvg):
    """Keeps every update until the round closes."""

    weighs_sites = False

    def __init__(self, federation: Federation) -> None:
        super().__init__(federation)
        self._updates: list[Tensors] = []

    def add(self, update: Tensors, weight: int) -> None:
        self._updates.append(update)

    def cut_from_each_end(self, sites: int) -> int:
        # Rounded up, so that a small federation is defended too.
        return min(math.ceil(self.federation.trim * sites - 1e-9), (sites - 1) // 2)

    def combined(self) -> Tensors:
        sites = len(self._updates)
        cut = self.cut_from_each_end(sites)
        return {
            name: np.sort([u[name] for u in self._updates], axis=0)[cut : sites - cut].mean(axis=0)
            for name in self._updates[0]
        }


class Median(TrimmedMean):
    def cut_from_each_end(self, sites: int) -> int:
        return (sites - 1) // 2
