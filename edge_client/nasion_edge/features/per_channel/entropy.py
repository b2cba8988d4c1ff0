"""The `entropy` and `differential-entropy` sets."""

import math

import numpy as np
from scipy.special import entr

from nasion_edge.features.arithmetic.moments import TINY, extremes, floored_log
from nasion_edge.features.arithmetic.spectra import (
    band_powers,
    measurable_bands,
    require_spectrum,
    spectral_shares,
)
from nasion_edge.features.feature_set import FeatureSet, side_by_side
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study

_BINS = 16


def spectral_entropy(batch: WindowBatch) -> Floats:
    """(windows, layout): 0 if one frequency of the pass band has all power, 1 if all share it."""
    shares = batch.shared(spectral_shares)
    return -np.vecdot(shares, np.log(shares)) / math.log(max(shares.shape[-1], 2))


def shannon_entropy(batch: WindowBatch) -> Floats:
    """(windows, layout) in nats, of a histogram from the window's lowest sample to its highest."""
    peaks = batch.shared(extremes)
    bins_per_uv = _BINS / (peaks.highest - peaks.lowest + TINY)
    counts = np.empty((*bins_per_uv.shape, _BINS + 1), np.intp)
    first_slots = np.arange(0, counts[0].size, _BINS + 1)[:, None]
    # Window by window, so that the indices stay in the processor's cache.
    for number, window in enumerate(batch.windows):
        heights = window - peaks.lowest[number, :, None]
        heights *= bins_per_uv[number, :, None]
        slots = heights.astype(np.intp)
        slots += first_slots
        counts[number].flat = np.bincount(slots.ravel(), minlength=counts[0].size)
    counts[..., -2] += counts[..., -1]  # the highest sample belongs to the last bin
    return entr(counts[..., :-1] / batch.signal.window_samples).sum(axis=-1)


class Entropy(FeatureSet):
    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        require_spectrum(study.signal)
        return ("shannon", "spectral")

    def compute(self, batch: WindowBatch) -> Floats:
        return side_by_side(shannon_entropy(batch), batch.shared(spectral_entropy))


class DifferentialEntropy(FeatureSet):
    """½ ln(2πe σ²) in nats, with each band's power for σ²."""

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return measurable_bands(study.signal)

    def compute(self, batch: WindowBatch) -> Floats:
        return (floored_log(batch.shared(band_powers)) + math.log(2 * math.pi * math.e)) / 2
