"""How well a window matches itself one period later."""

from functools import cache

import numpy as np
from scipy.fft import next_fast_len, rfft

from nasion_edge.features.arithmetic.moments import TINY
from nasion_protos.base.arrays import Floats

_LONGEST_PERIOD_S = 1.0
_FASTEST_HZ = 32.0

Weighting = tuple[float, float, float]
"""The lowest and highest frequency that count, and that up to which power is weighted by f²."""


def periodicity(centred: Floats, rate_hz: int, *weightings: Weighting) -> list[Floats]:
    """(..., samples) -> for each weighting, the best autocorrelation and its log frequency.

    The best is the highest after the first that is negative, so that a slow drift, which matches
    itself at every short lag, does not count. Weighting by f² brings out spikes.
    """
    lags = min(round(_LONGEST_PERIOD_S * rate_hz), centred.shape[-1] // 2) + 1
    length = next_fast_len(centred.shape[-1] + lags - 1, real=True)
    spectrum = rfft(centred, length)[..., : int(_FASTEST_HZ * length / rate_hz) + 1]
    power = np.square(spectrum.real) + np.square(spectrum.imag)
    columns = []
    for weighting in weightings:
        used, cosines = _cosines(rate_hz, length, power.shape[-1], lags, weighting)
        products = power.reshape(-1, power.shape[-1])[:, used] @ cosines
        at_rest = products[:, 0] + TINY
        is_negative = products < 0
        first_negative = np.where(is_negative.any(axis=1), is_negative.argmax(axis=1), lags - 1)
        products[np.arange(lags) < first_negative[:, None]] = -np.inf
        best = products.argmax(axis=1)
        height = np.maximum(products[np.arange(len(best)), best], 0) / at_rest
        log_hz = np.log(np.minimum(rate_hz / np.maximum(best, 1), _FASTEST_HZ))
        columns += [each.reshape(centred.shape[:-1]) for each in (height, log_hz)]
    return columns


@cache
def _cosines(
    rate_hz: int, length: int, frequencies: int, lags: int, weighting: Weighting
) -> tuple[slice, Floats]:
    """Wiener and Khinchin: the autocorrelation is the cosine transform of the power."""
    low, high, levelled_to = weighting
    hertz = np.arange(frequencies) * rate_hz / length
    used = slice(*np.searchsorted(hertz, [low, high]).tolist())
    weights = np.minimum(hertz[used], levelled_to) ** 2 if levelled_to else np.ones(1)
    angles = 2 * np.pi * np.outer(hertz[used], np.arange(lags)) / rate_hz
    return used, (weights[:, None] * np.cos(angles)).astype(np.float32)
