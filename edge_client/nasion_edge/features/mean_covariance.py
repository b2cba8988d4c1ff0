"""A person's mean covariance, from past windows alone. It follows `features.baseline`."""

import numpy as np

from nasion_edge.signal.stage import Stage
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.study.schema import Study


class MeanCovariance(Stage[[Floats, Bools], Floats]):
    """Each entry is the mean over the windows in which both its channels were present."""

    def __init__(self, study: Study, channels: int, kinds: int = 1) -> None:
        self._baseline = study.features.baseline
        self._seen = np.zeros((channels, channels))
        self._settled = np.zeros_like(self._seen, dtype=bool)
        self._mean = np.zeros((kinds, channels, channels))
        running = self._baseline == "running"
        self._memory = study.features.baseline_s / study.signal.step_s if running else np.inf

    def push(self, matrices: Floats, present: Bools) -> Floats:
        """(windows, kinds, present, present) -> the means up to and with each window."""
        rows, columns = block = np.ix_(present, present)
        mean, seen, moving = self._mean[:, rows, columns], self._seen[block], ~self._settled[block]
        means = np.empty_like(matrices)
        for index, matrix in enumerate(matrices):
            seen += 1
            mean += moving * (matrix - mean) / np.minimum(seen, self._memory)
            means[index] = mean
        self._mean[:, rows, columns], self._seen[block] = mean, seen
        return means

    def end_calibration(self) -> None:
        if self._baseline == "subject":
            self._settled = self._seen > 0
