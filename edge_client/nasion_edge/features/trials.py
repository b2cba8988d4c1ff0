"""The `trial` set: Sandwich's input as published, which needs no baseline."""

import numpy as np

from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.moments import TINY
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.arrays import Floats
from nasion_protos.study import Study


class Trial(FeatureSet):
    """The samples, z-scored across the channels present, and then over time in each channel."""

    axis = "samples"
    relative = False

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return ("normalised",)

    def compute(self, batch: WindowBatch) -> Floats:
        values = np.zeros(batch.windows.shape, np.float32)
        present = batch.windows[:, batch.present]
        if present.shape[1] > 2:  # across two channels, nothing but a sign would be left
            present = _z_scores(present, axis=1)
        values[:, batch.present] = _z_scores(present, axis=2)
        return values


def _z_scores(values: Floats, *, axis: int) -> Floats:
    centred = values - values.mean(axis=axis, keepdims=True)
    return centred / np.sqrt(np.square(centred).mean(axis=axis, keepdims=True) + TINY)
