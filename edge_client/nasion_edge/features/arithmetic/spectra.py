"""The one power spectrum that all feature sets share."""

from functools import cache

import numpy as np

from nasion_edge.features.arithmetic.fourier import magnitudes
from nasion_edge.features.arithmetic.moments import TINY
from nasion_edge.features.arithmetic.segments import Segments, half_overlapping
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Signal

BANDS_HZ = {
    "delta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 14),
    "beta": (14, 31),
    "gamma": (31, 50),
}
SEGMENT_S = 2
_VALUES_PER_TRANSFORM = 2**17  # so that its input and output stay in the processor's cache


def bands_of(signal: Signal) -> dict[str, tuple[int, int]]:
    """The bands that overlap the study's pass band."""
    low, high = signal.band_hz
    return {name: band for name, band in BANDS_HZ.items() if band[0] < high and band[1] > low}


@cache
def frequencies_hz(signal: Signal) -> Floats:
    """Those of the spectrum, which ends where both the pass band and its bands have ended."""
    length = _segment_samples(signal)
    # Not rfftfreq, whose rounding can move a frequency across the edge of a band.
    hertz = np.arange(length // 2 + 1) * signal.rate_hz / length
    top = max([signal.band_hz[1], *(high for _, high in bands_of(signal).values())])
    return hertz[: max(2, np.count_nonzero(hertz <= top))]


@cache
def pass_band(signal: Signal) -> slice:
    """Where in `frequencies_hz` the study's pass band lies, with both its edges."""
    hertz, (low, high) = frequencies_hz(signal), signal.band_hz
    return slice(int(np.searchsorted(hertz, low)), int(np.searchsorted(hertz, high, "right")))


def require_spectrum(signal: Signal) -> None:
    """Refuse a window whose spectrum is too coarse to have a shape within the pass band."""
    hertz = frequencies_hz(signal)
    if len(hertz[pass_band(signal)]) < 3:
        raise InputError(
            f"features.sets: the spectrum has one value every {hertz[1]:g} Hz, so fewer than three "
            "in the pass band. Widen signal.band_hz, or lengthen signal.window_s."
        )


def measurable_bands(signal: Signal) -> tuple[str, ...]:
    """The names of the study's bands. Refuses a study that has none, or cannot resolve one."""
    if not bands_of(signal):
        raise InputError(
            "features.sets: band powers lie between 1 and 50 Hz, and signal.band_hz is outside "
            "that. Change signal.band_hz, or choose sets without band powers."
        )
    for name, weights in zip(bands_of(signal), _band_weights(signal).T, strict=True):
        if not weights.any():
            raise InputError(
                f"features.sets: a window of {signal.window_s:g} s is too short to measure the "
                f"{name} band. Lengthen signal.window_s, or raise the start of signal.band_hz."
            )
    return tuple(bands_of(signal))


def welch_segments(batch: WindowBatch) -> Segments:
    return half_overlapping(batch, _segment_samples(batch.signal))


def segment_spectra(batch: WindowBatch) -> Floats:
    """(segments, layout, frequencies) in µV²/Hz, for each of the `welch_segments`."""
    segments, taper = welch_segments(batch), _taper(batch.signal)
    shape = (len(segments.starts), len(batch.span), len(frequencies_hz(batch.signal)))
    spectra = np.empty(shape, np.float32)
    at_once = max(1, _VALUES_PER_TRANSFORM // (len(batch.span) * len(taper)))
    for part, samples in segments.pieces(batch.span, at_once):
        magnitudes(np.multiply(samples, taper, order="C"), out=spectra[part])
        np.square(spectra[part], out=spectra[part])
    return spectra


def power_spectra(batch: WindowBatch) -> Floats:
    """(windows, layout, frequencies) in µV²/Hz: Welch's mean of 2 s Hann segments."""
    segments = welch_segments(batch)
    total = segments.total(batch.shared(segment_spectra))
    total /= len(segments.members)
    return total


def spectral_shares(batch: WindowBatch) -> Floats:
    """(windows, layout, frequencies in the pass band): the spectrum, scaled to sum to 1."""
    spectra = batch.shared(power_spectra)[..., pass_band(batch.signal)] + TINY
    spectra *= (1 / (spectra @ np.ones(spectra.shape[-1], np.float32)))[..., None]
    return spectra


def band_powers(batch: WindowBatch) -> Floats:
    """(windows, layout, bands) in µV²."""
    return in_bands(batch.shared(power_spectra), batch.signal)


def in_bands(spectra: Floats, signal: Signal) -> Floats:
    """(..., frequencies) in µV²/Hz -> (..., bands) in µV²."""
    return spectra @ _band_weights(signal)


def _segment_samples(signal: Signal) -> int:
    return min(SEGMENT_S * signal.rate_hz, signal.window_samples)


@cache
def _taper(signal: Signal) -> Floats:
    """Hann's window, scaled so that the squared transform is a one-sided density."""
    taper = np.hanning(_segment_samples(signal) + 1)[:-1]
    return (taper * np.sqrt(2 / (signal.rate_hz * (taper @ taper)))).astype(np.float32)


@cache
def _band_weights(signal: Signal) -> Floats:
    hertz = frequencies_hz(signal)[:, None]
    lows, highs = np.reshape(list(bands_of(signal).values()), (-1, 2)).T
    return (((hertz >= lows) & (hertz < highs)) * hertz[1]).astype(np.float32)
