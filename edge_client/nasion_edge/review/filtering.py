"""Any span of a recording, in a montage and filtered.

Filters act on the spectrum of the span and a margin round it, so a span needs no earlier state.
scipy.signal would also take longer to import than the first page may take to show.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nasion_edge.recordings.recording import Recording
from nasion_edge.review.montages import Montage
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.base.errors import InputError

_LARGEST_UV = 1e9
_QUICK_LENGTH = 256  # an FFT is slow at lengths with large prime factors

Gains = Callable[[Floats], NDArray[Any]]
"""A filter's response at these frequencies, in Hz."""


@dataclass(frozen=True)
class Span:
    """Samples of the rows of a montage, with margins in which filters settle."""

    padded: Floats
    """(rows, samples) about their mean. A straight line stands in for missing samples."""
    missing: Bools
    """(rows, samples), without the margins."""
    lead: int
    rate_hz: float

    def unfiltered(self) -> Floats:
        return self._inner(self.padded)

    def filtered(self, gains: Gains) -> Floats:
        count = self.padded.shape[1]
        response = gains(np.fft.rfftfreq(count, 1 / self.rate_hz)).astype(np.complex64)
        return self._inner(np.fft.irfft(np.fft.rfft(self.padded) * response, count))

    def _inner(self, padded: Floats) -> Floats:
        inner = padded[:, self.lead : self.lead + self.missing.shape[1]]
        return np.where(self.missing, np.float32(np.nan), inner)


class SpanReader:
    """For one thread. Samples are counted from the recording's start, through any gaps."""

    def __init__(self, recording: Recording) -> None:
        if recording.excerpts is None:
            raise InputError(f"{recording.path}: cannot be paged through. Export it as EDF+.")
        self.rate_hz = recording.rate_hz
        self._channels = len(recording.used_channels)
        self._excerpt = recording.excerpts()

    def read(self, rows: Montage, first: int, stop: int, *, lead_s: float = 1.0) -> Span:
        lead, count = math.ceil(lead_s * self.rate_hz), stop - first
        length = math.ceil((lead + count + self.rate_hz) / _QUICK_LENGTH) * _QUICK_LENGTH
        samples = self._samples(first - lead, length)
        absent = ~(np.abs(samples) < _LARGEST_UV)
        weights = np.array([row.weights for row in rows])
        missing = np.zeros((len(rows), count), bool)
        for channel in np.flatnonzero(absent.any(axis=1)):
            known = np.flatnonzero(~absent[channel])
            values = samples[channel, known]
            samples[channel] = np.interp(np.arange(length), known, values) if len(known) else 0
            missing[np.abs(weights[:, channel]) > 1e-9] |= absent[channel, lead : lead + count]
        samples -= samples.mean(axis=1, keepdims=True)
        padded = weights.astype(np.float32) @ samples.astype(np.float32)
        return Span(padded, missing, lead, self.rate_hz)

    def _samples(self, first: int, count: int) -> Floats:
        samples = np.full((self._channels, count), np.nan)
        for block in self._excerpt(first / self.rate_hz, (first + count) / self.rate_hz):
            offset = round(block.start_s * self.rate_hz) - first
            low, high = max(0, offset), min(count, offset + block.samples.shape[1])
            if low < high:
                samples[:, low:high] = block.samples[:, low - offset : high - offset]
        return samples


def low_pass(hertz: Floats, edge_hz: float, order: int) -> Floats:
    """A Butterworth filter's gain, with no delay."""
    return 1 / np.sqrt(1 + (hertz / edge_hz) ** (2 * order))
