"""Two more ways to scale the samples: Sandwich's as published, and by the person's covariance."""

import numpy as np

from nasion_edge.features.arithmetic.covariance import among, covariances, shrink
from nasion_edge.features.arithmetic.moments import TINY
from nasion_edge.features.arithmetic.riemann import inverse_square_root
from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.mean_covariance import MeanCovariance
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study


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


class Whitened(FeatureSet):
    """R^-½ x, where R is the person's mean covariance: Euclidean alignment (He and Wu, 2020).

    Without a baseline, R is the window's own.
    """

    axis = "samples"
    relative = False

    def __init__(self, study: Study, layout: Layout) -> None:
        super().__init__(study, layout)
        self._mean = MeanCovariance(study, len(layout))

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return ("aligned",)

    def compute(self, batch: WindowBatch) -> Floats:
        values, features = np.zeros(batch.windows.shape, np.float32), self.study.features
        if batch.present.any():
            means = shrink(
                among(batch.shared(covariances), batch.present), weight=features.shrinkage
            )
            if features.baseline != "none":
                means = self._mean.push(means[:, None], batch.present)[:, 0]
            whiteners = inverse_square_root(means).astype(np.float32)
            values[:, batch.present] = whiteners @ batch.windows[:, batch.present]
        return values

    def end_calibration(self) -> None:
        self._mean.end_calibration()


def _z_scores(values: Floats, *, axis: int) -> Floats:
    centred = values - values.mean(axis=axis, keepdims=True)
    return centred / np.sqrt(np.square(centred).mean(axis=axis, keepdims=True) + TINY)
