"""The few features per channel that the channel-set method needs."""

import numpy as np

from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.spectra import band_powers, bands_of, frequencies_hz, power_spectra
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.arrays import Floats
from nasion_protos.study import Study

_TINY = np.float32(1e-12)


def log_line_length(batch: WindowBatch) -> Floats:
    """(windows, layout): the logarithm of the mean absolute change per sample."""
    return np.log(np.abs(np.diff(batch.windows)).mean(axis=-1) + _TINY)


class ChannelSet(FeatureSet):
    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        powers = (f"log_power_{band}" for band in bands_of(study.signal))
        return (*powers, "log_line_length", "spectral_entropy", "log_mobility", "log_kurtosis")

    def compute(self, batch: WindowBatch) -> Floats:
        low, high = batch.signal.band_hz
        hertz = frequencies_hz(batch.signal)
        spectra = batch.shared(power_spectra)[..., (hertz >= low) & (hertz <= high)] + _TINY
        shares = spectra / spectra.sum(axis=-1, keepdims=True)
        entropy = -np.vecdot(shares, np.log(shares)) / np.log(max(shares.shape[-1], 2))

        centred = batch.windows - batch.windows.mean(axis=-1, keepdims=True)
        squares = centred**2
        variance = squares.mean(axis=-1) + _TINY
        kurtosis = np.vecdot(squares, squares) / squares.shape[-1] / variance**2
        mobility = np.sqrt(np.diff(centred).var(axis=-1) / variance)
        columns = [
            np.log(batch.shared(band_powers) + _TINY),
            batch.shared(log_line_length),
            entropy,
            np.log(mobility + _TINY),
            np.log(kurtosis + _TINY),
        ]
        return np.dstack(columns).astype(np.float32)
