"""The `entropy-grid` set: mixEEG's input, in the same rows whatever the montage."""

import numpy as np

from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.per_channel.entropy import DifferentialEntropy
from nasion_edge.signal.montage import LONGITUDINAL, Layout, layout_positions
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study

_PRIOR_VARIANCE = 0.1  # in nats², and worth one window: the first few have no spread to go by


class EntropyGrid(FeatureSet):
    """Differential entropy in the 18 longitudinal derivations, z-scored per person.

    Any other channel stands in for the nearest derivation that the montage lacks. Mean and SD
    follow `features.baseline`: from calibration, from the recent past, or not applied.
    """

    axis = "vector"
    relative = False

    def __init__(self, study: Study, layout: Layout) -> None:
        super().__init__(study, layout)
        self._entropy = DifferentialEntropy(study, layout)
        self._rows = _rows_of(layout)
        size = len(self.columns(study))
        self._seen, self._mean = np.zeros(size), np.zeros(size)
        self._variance = np.full(size, _PRIOR_VARIANCE)
        self._settled = np.zeros(size, bool)
        running = study.features.baseline == "running"
        self._memory = study.features.baseline_s / study.signal.step_s if running else np.inf

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        bands = DifferentialEntropy.columns(study)
        return tuple(f"{band}@{row}" for row in LONGITUDINAL for band in bands)

    def compute(self, batch: WindowBatch) -> Floats:
        members = self._rows * batch.present
        counts = members.sum(axis=1, keepdims=True)
        grid = members @ self._entropy.compute(batch) / np.where(counts, counts, np.nan)
        values: Floats = grid.reshape(len(grid), -1)
        if self.study.features.baseline != "none":
            values = self._z_scores(values)
        return values.astype(np.float32)

    def end_calibration(self) -> None:
        if self.study.features.baseline == "subject":
            self._settled = self._seen > 0

    def _z_scores(self, values: Floats) -> Floats:
        moving = ~np.isnan(values[0]) & ~self._settled
        if not moving.any():
            return (values - self._mean) / np.sqrt(self._variance)
        scores = np.empty_like(values)
        for index, row in enumerate(values):
            self._seen += moving
            counted = np.clip(self._seen, 1, self._memory)
            surprise = np.where(moving, row - self._mean, 0)
            self._mean += surprise / counted
            spread = surprise**2 * (1 - 1 / counted)
            self._variance += moving * (spread - self._variance) / (counted + 1)
            scores[index] = (row - self._mean) / np.sqrt(np.maximum(self._variance, 1e-6))
        return scores


def _rows_of(layout: Layout) -> Floats:
    """(derivations, layout): 1 where a channel counts toward a derivation."""
    rows = np.array([[name == row for name in layout] for row in LONGITUDINAL], np.float64)
    lacking = np.flatnonzero(~rows.any(axis=1))
    if len(lacking):
        # Rounded, so that a channel midway between two goes the same way on every machine.
        nearness = (layout_positions(LONGITUDINAL)[lacking] @ layout_positions(layout).T).round(4)
        others = np.flatnonzero(~rows.any(axis=0))
        rows[lacking[nearness[:, others].argmax(axis=0)], others] = 1
    return rows
