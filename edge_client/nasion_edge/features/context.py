"""What the last few seconds looked like, so that a network needs no state of its own."""

import math

import numpy as np

from nasion_edge.signal.stage import Stage
from nasion_protos.base.arrays import Floats


class FadingMean(Stage[[Floats], Floats]):
    """An exponential mean along the first axis. Absent values stay absent, and count as 0."""

    def __init__(self, time_constant_s: float, step_s: float) -> None:
        self._kept = math.exp(-step_s / time_constant_s)
        self._mean: Floats = np.zeros(())

    def push(self, values: Floats) -> Floats:
        absent = np.isnan(values)
        means = (1 - self._kept) * np.where(absent, 0, values).astype(np.float64)
        for mean in means:
            mean += self._kept * self._mean
            self._mean = mean
        return np.where(absent, np.nan, means).astype(np.float32)
