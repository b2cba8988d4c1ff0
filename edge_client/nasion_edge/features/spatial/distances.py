"""The sets that measure how far a window's covariance lies from the previous window's."""

from abc import abstractmethod

import numpy as np

from nasion_edge.features.arithmetic.covariance import among, covariances, shrink
from nasion_edge.features.arithmetic.riemann import affine_distance, log_euclidean_distance
from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.spatial.pairs import LogCovariances
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.study.schema import Study


class DistanceSet(FeatureSet):
    """Over the channels present in both windows. Masked at the start, and after a gap."""

    axis = "vector"
    relative = False

    def __init__(self, study: Study, layout: Layout) -> None:
        super().__init__(study, layout)
        self.restart()

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return ("distance", "squared_per_channel")

    def restart(self) -> None:
        self._previous: Floats = np.empty(0)
        self._previously_present: Bools = np.zeros(len(self.layout), bool)

    def compute(self, batch: WindowBatch) -> Floats:
        matrices = batch.shared(covariances)
        distances, channels = np.full((2, len(matrices)), np.nan)
        if (common := batch.present & self._previously_present).any():
            earlier, later = self._shrunk(np.stack([self._previous, matrices[0]]), common)
            distances[0], channels[0] = self.between(earlier, later), common.sum()
        if batch.present.any() and len(matrices) > 1:
            distances[1:], channels[1:] = self.within(batch), batch.present.sum()
        self._previous, self._previously_present = matrices[-1].copy(), batch.present
        return np.stack([distances, distances**2 / channels], axis=1, dtype=np.float32)

    @abstractmethod
    def between(self, earlier: Floats, later: Floats) -> Floats:
        """The distance between two shrunk covariances, or two stacks of them."""

    def within(self, batch: WindowBatch) -> Floats:
        """(windows − 1,): from each window of the batch to the next."""
        shrunk = self._shrunk(batch.shared(covariances), batch.present)
        return self.between(shrunk[:-1], shrunk[1:])

    def _shrunk(self, matrices: Floats, kept: Bools) -> Floats:
        return shrink(among(matrices, kept), weight=self.study.features.shrinkage)


class AffineDistance(DistanceSet):
    def between(self, earlier: Floats, later: Floats) -> Floats:
        return affine_distance(earlier, later)


class LogEuclideanDistance(DistanceSet):
    def between(self, earlier: Floats, later: Floats) -> Floats:
        return log_euclidean_distance(earlier, later)

    def within(self, batch: WindowBatch) -> Floats:
        logarithms = batch.shared(LogCovariances(self.study.features.shrinkage))
        return np.linalg.norm(np.diff(logarithms, axis=0), axis=(1, 2))
