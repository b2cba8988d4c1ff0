"""What the last few seconds looked like, so that a network needs no state of its own."""

import math

import numpy as np
from scipy.signal import lfilter

from nasion_protos.arrays import Floats


class FadingMean:
    """An exponential mean along the first axis. Absent values stay absent, and count as 0."""

    def __init__(self, time_constant_s: float, step_s: float) -> None:
        self._kept = math.exp(-step_s / time_constant_s)
        self._state: Floats | None = None

    def push(self, values: Floats) -> Floats:
        absent = np.isnan(values)
        if self._state is None:
            self._state = np.zeros((1, *values.shape[1:]))
        means, self._state = lfilter(
            [1 - self._kept], [1, -self._kept], np.where(absent, 0, values), axis=0, zi=self._state
        )
        return np.where(absent, np.nan, means).astype(np.float32)
