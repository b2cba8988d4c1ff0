"""Covariances re-centred on the person's own mean, as tangent vectors."""

from itertools import pairwise

import numpy as np
from scipy.fft import rfft

from nasion_edge.features.arithmetic.covariance import among, covariances, products, shrink
from nasion_edge.features.arithmetic.riemann import tangent_vectors
from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.mean_covariance import MeanCovariance
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

_FEWEST_SAMPLES = 8


class Tangent(FeatureSet):
    """The mean covariance is this set's baseline, and follows `features.baseline`.

    Entries of channels that a site lacks are masked, so every site gives a vector of one length.
    There is a covariance for each part of the pass band between `features.split_hz`, or else for
    all of it, and one for each of the window's first `features.leading_s` seconds.
    """

    axis = "vector"
    relative = False

    def __init__(self, study: Study, layout: Layout) -> None:
        super().__init__(study, layout)
        self._bands = 1 + len(study.features.split_hz)
        self._mean = MeanCovariance(study, len(layout), self._bands)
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
        edges = [signal.band_hz[0], *study.features.split_hz, signal.band_hz[1]]
        if len(edges) > 2 and min(np.diff(edges)) * signal.window_s < 1:
            raise InputError(
                f"features.split_hz must rise within signal.band_hz, by {1 / signal.window_s:.2g} "
                "Hz or more each time. Change it, or set it to []."
            )
        bands = [f"/{low:g}_to_{high:g}_hz" for low, high in pairwise(edges)]
        spans = bands if len(bands) > 1 else [""]
        spans += [f"/first_{seconds:g}" for seconds in study.features.leading_s]
        pairs = [f"{a}:{b}" for index, a in enumerate(names) for b in names[index:]]
        return tuple(pair + span for span in spans for pair in pairs)

    def compute(self, batch: WindowBatch) -> Floats:
        features, present = self.study.features, batch.present
        kinds = self._bands + len(features.leading_s)
        result = np.full((len(batch.onsets_s), kinds, len(self._rows)), np.nan, np.float32)
        if present.any():
            parts = [
                *_by_band(batch, features.split_hz),
                *(_leading(batch, s) for s in features.leading_s),
            ]
            matrices = shrink(among(np.stack(parts, axis=1), present), weight=features.shrinkage)
            means = None
            if features.baseline != "none":
                means = self._mean.push(matrices[:, : self._bands], present)
                overall = means.sum(axis=1, keepdims=True)  # the bands add up to the whole
                means = np.concatenate([means, *[overall] * len(features.leading_s)], axis=1)
            known = present[self._rows] & present[self._columns]
            result[..., known] = tangent_vectors(matrices, means)
        return result.reshape(len(result), -1)

    def end_calibration(self) -> None:
        self._mean.end_calibration()


def _by_band(batch: WindowBatch, split_hz: tuple[float, ...]) -> list[Floats]:
    """(windows, layout, layout) for each band. By Parseval's theorem they sum to the covariance."""
    if not split_hz:
        return [batch.shared(covariances)]
    length = batch.signal.window_samples
    spectra = rfft(batch.windows)[..., 1:] * np.float32(np.sqrt(2) / length)
    spectra[..., -1] *= 1 if length % 2 else np.sqrt(0.5)  # the Nyquist frequency has no twin
    hertz = np.arange(1, length // 2 + 1) * batch.signal.rate_hz / length
    bands = np.split(spectra.view(np.float32), 2 * np.searchsorted(hertz, split_hz), axis=-1)
    return [products(band).astype(np.float64) for band in bands]


def _leading(batch: WindowBatch, seconds: float) -> Floats:
    """(windows, layout, layout): the covariance of each window's first seconds."""
    samples = batch.windows[..., : round(seconds * batch.signal.rate_hz)]
    centred = samples - samples.mean(axis=-1, keepdims=True)
    return products(centred).astype(np.float64) / samples.shape[-1]
