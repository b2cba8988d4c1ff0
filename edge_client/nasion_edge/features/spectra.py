"""The one power spectrum that all feature sets share."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import rfft

from nasion_edge.signal.windows import WindowBatch
from nasion_protos.arrays import Floats
from nasion_protos.study import Signal

BANDS_HZ = {
    "delta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 14),
    "beta": (14, 31),
    "gamma": (31, 50),
}


def bands_of(signal: Signal) -> dict[str, tuple[int, int]]:
    """The bands that overlap the study's pass band."""
    low, high = signal.band_hz
    return {name: band for name, band in BANDS_HZ.items() if band[0] < high and band[1] > low}


def _segment_samples(signal: Signal) -> int:
    return min(2 * signal.rate_hz, signal.window_samples)


@cache
def frequencies_hz(signal: Signal) -> Floats:
    return np.fft.rfftfreq(_segment_samples(signal), 1 / signal.rate_hz)


def power_spectra(batch: WindowBatch) -> Floats:
    """(windows, layout, frequencies) in µV²/Hz: Welch's mean of 2 s Hann segments.

    Overlapping windows share their common segments.
    """
    signal = batch.signal
    length = _segment_samples(signal)
    within = np.arange(0, signal.window_samples - length + 1, length // 2)
    starts = np.arange(len(batch.onsets_s))[:, None] * signal.step_samples + within
    distinct, members = np.unique(starts, return_inverse=True)
    taper = np.hanning(length + 1)[:-1].astype(np.float32)
    segments = sliding_window_view(batch.span, length, axis=1).swapaxes(0, 1)[distinct]
    spectra = rfft(segments * taper)
    power = spectra.real**2 + spectra.imag**2
    scale = np.float32(2 / (signal.rate_hz * (taper @ taper) * len(within)))
    return sum(power[column] for column in members.reshape(starts.shape).T) * scale


def band_powers(batch: WindowBatch) -> Floats:
    """(windows, layout, bands) in µV²."""
    hertz = frequencies_hz(batch.signal)
    inside = [(hertz >= low) & (hertz < high) for low, high in bands_of(batch.signal).values()]
    return batch.shared(power_spectra) @ (np.array(inside).T * hertz[1]).astype(np.float32)
