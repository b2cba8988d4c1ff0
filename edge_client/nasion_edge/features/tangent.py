"""Covariances re-centred on the person's own mean, as tangent vectors."""

import numpy as np

from nasion_edge.features.covariance import covariances, shrink
from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.riemann import tangent_vectors
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.arrays import Floats
from nasion_protos.errors import InputError
from nasion_protos.study import Study


class Tangent(FeatureSet):
    """The mean covariance is this set's baseline, and follows `features.baseline`.

    Entries of channels that a site lacks are masked, so every site gives a vector of one length.
    """

    axis = "vector"
    relative = False

    def __init__(self, study: Study, layout: Layout) -> None:
        super().__init__(study, layout)
        self._mean = np.zeros((len(layout), len(layout)))
        self._seen = np.zeros_like(self._mean)
        self._settled = np.zeros_like(self._mean, dtype=bool)
        running = study.features.baseline == "running"
        self._memory = study.features.baseline_s / study.signal.step_s if running else np.inf
        self._rows, self._columns = np.triu_indices(len(layout))

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        names = study.signal.channels
        if not names:
            raise InputError('the feature set "tangent" needs fixed channels. Set signal.channels.')
        return tuple(f"{a}:{b}" for index, a in enumerate(names) for b in names[index:])

    def compute(self, batch: WindowBatch) -> Floats:
        result = np.full((len(batch.onsets_s), len(self._rows)), np.nan, np.float32)
        if batch.present.any():
            block = np.ix_(batch.present, batch.present)
            matrices = batch.shared(covariances)[(slice(None), *block)]
            matrices = shrink(matrices, weight=self.study.features.shrinkage)
            centred = self.study.features.baseline != "none"
            means = self._running_means(matrices, block) if centred else None
            known = batch.present[self._rows] & batch.present[self._columns]
            result[:, known] = tangent_vectors(matrices, means)
        return result

    def end_calibration(self) -> None:
        if self.study.features.baseline == "subject":
            self._settled = self._seen > 0

    def _running_means(self, matrices: Floats, block: tuple[Floats, ...]) -> Floats:
        mean, seen, moving = self._mean[block], self._seen[block], ~self._settled[block]
        means = np.empty_like(matrices)
        for index, matrix in enumerate(matrices):
            seen += 1
            mean += moving * (matrix - mean) / np.minimum(seen, self._memory)
            means[index] = mean
        self._mean[block], self._seen[block] = mean, seen
        return means
