"""Covariances re-centred on the person's own mean, as tangent vectors."""

import numpy as np

from nasion_edge.features.covariance import among, covariances, products, shrink
from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.riemann import tangent_vectors
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.arrays import Bools, Floats
from nasion_protos.errors import InputError
from nasion_protos.study import Study

_FEWEST_SAMPLES = 8


class Tangent(FeatureSet):
    """The mean covariance is this set's baseline, and follows `features.baseline`.

    Entries of channels that a site lacks are masked, so every site gives a vector of one length.
    After the whole window's come those of its first `features.leading_s` seconds.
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
        names, signal = study.signal.channels, study.signal
        if not names:
            raise InputError('the feature set "tangent" needs fixed channels. Set signal.channels.')
        for seconds in study.features.leading_s:
            if not _FEWEST_SAMPLES <= round(seconds * signal.rate_hz) < signal.window_samples:
                raise InputError(
                    f"features.leading_s: {seconds:g} s must be shorter than signal.window_s, "
                    f"and {_FEWEST_SAMPLES} samples or more. Change it, or set it to []."
                )
        spans = ["", *(f"/first_{seconds:g}" for seconds in study.features.leading_s)]
        pairs = [f"{a}:{b}" for index, a in enumerate(names) for b in names[index:]]
        return tuple(pair + span for span in spans for pair in pairs)

    def compute(self, batch: WindowBatch) -> Floats:
        features, present = self.study.features, batch.present
        shape = (len(batch.onsets_s), 1 + len(features.leading_s), len(self._rows))
        result = np.full(shape, np.nan, np.float32)
        if present.any():
            spans = [batch.shared(covariances), *(_leading(batch, s) for s in features.leading_s)]
            matrices = shrink(among(np.stack(spans, axis=1), present), weight=features.shrinkage)
            centred = features.baseline != "none"
            means = self._running_means(matrices[:, 0], present)[:, None] if centred else None
            result[..., present[self._rows] & present[self._columns]] = tangent_vectors(
                matrices, means
            )
        return result.reshape(len(result), -1)

    def end_calibration(self) -> None:
        if self.study.features.baseline == "subject":
            self._settled = self._seen > 0

    def _running_means(self, matrices: Floats, present: Bools) -> Floats:
        block = np.ix_(present, present)
        mean, seen, moving = self._mean[block], self._seen[block], ~self._settled[block]
        means = np.empty_like(matrices)
        for index, matrix in enumerate(matrices):
            seen += 1
            mean += moving * (matrix - mean) / np.minimum(seen, self._memory)
            means[index] = mean
        self._mean[block], self._seen[block] = mean, seen
        return means


def _leading(batch: WindowBatch, seconds: float) -> Floats:
    """(windows, layout, layout): the covariance of each window's first seconds."""
    samples = batch.windows[..., : round(seconds * batch.signal.rate_hz)]
    centred = samples - samples.mean(axis=-1, keepdims=True)
    return products(centred).astype(np.float64) / samples.shape[-1]
