"""A spectrogram and amplitude-integrated EEG (aEEG) for each hemisphere."""

import math
from collections.abc import Iterator

import numpy as np

from nasion_edge.recordings.recording import Recording
from nasion_edge.review.filtering import SpanReader, low_pass
from nasion_edge.review.montages import hemispheres
from nasion_edge.signal.quality import implausible
from nasion_protos.base.arrays import Floats, Ints

SEGMENT_S = 2.0
BINS = 48
"""From 0.5 to 24 Hz."""
AMPLITUDE_STEP_S = 0.5
_SHORT_RECORDING_S = 1800
_LONGEST_PIECE_S = 60
_VALUES_AT_ONCE = 2**19
_MARGINS_OVER_S = 15.0
_MARGINS = (0.1, 0.9)


class Trends:
    """NaN where nothing usable was recorded, or nothing is computed yet."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.sides = hemispheres(recording.used_channels)
        self.step_s = 0.5 if recording.duration_s <= _SHORT_RECORDING_S else SEGMENT_S
        steps = math.ceil(recording.duration_s / self.step_s)
        self.power: Floats = np.full((steps, len(self.sides), BINS), np.nan, np.float32)
        """In µV²/Hz, of the segment that is centred on each step."""
        steps = math.ceil(recording.duration_s / AMPLITUDE_STEP_S)
        self.amplitude: Floats = np.full((steps, len(self.sides)), np.nan, np.float32)
        """In µV from peak to peak, after the aEEG filter."""

    def compute(self) -> Iterator[float]:
        """Yields the time that it has reached."""
        recording = self._recording
        reader, rate_hz = SpanReader(recording), recording.rate_hz
        rows = tuple(row for side in self.sides.values() for row in side)
        cuts = np.cumsum([len(side) for side in self.sides.values()])[:-1]
        piece_s = _VALUES_AT_ONCE / rate_hz / len(recording.used_channels)
        piece_s = SEGMENT_S * max(1, min(piece_s, _LONGEST_PIECE_S) // SEGMENT_S)
        for start_s in np.arange(0, recording.duration_s, piece_s).tolist():
            first, stop = (round(at * rate_hz) for at in (start_s - 1, start_s + piece_s + 1.5))
            span = reader.read(rows, first, stop)

            steps = _steps(start_s, piece_s, self.step_s, len(self.power))
            starts = np.rint(((steps + 0.5) * self.step_s - SEGMENT_S / 2) * rate_hz) - first
            power = _power(_cut(span.unfiltered(), starts, SEGMENT_S * rate_hz), rate_hz)
            self.power[steps] = _side_means(power, cuts)

            steps = _steps(start_s, piece_s, AMPLITUDE_STEP_S, len(self.amplitude))
            starts = np.rint(steps * AMPLITUDE_STEP_S * rate_hz) - first
            waves = _cut(span.filtered(aeeg_gains), starts, AMPLITUDE_STEP_S * rate_hz)
            amplitude = np.where(implausible(waves), np.nan, np.ptp(waves, axis=2))
            self.amplitude[steps] = _side_means(amplitude, cuts)
            yield start_s + piece_s

    def spectrogram(self, from_s: float, to_s: float, columns: int) -> tuple[Floats, Floats]:
        """The edges of at most about so many columns, and (columns, sides, BINS) in dB."""
        edges = column_edges(from_s, to_s, columns, self.step_s, len(self.power))
        power = self.power[edges[0] : edges[-1]]
        sums = np.add.reduceat(np.fmax(power, 0), edges[:-1] - edges[0])
        counts = np.add.reduceat(~np.isnan(power[..., :1]), edges[:-1] - edges[0], dtype=np.int32)
        with np.errstate(all="ignore"):
            return edges * self.step_s, 10 * np.log10(sums / counts)

    def margins(self, edges_s: Floats) -> Floats:
        """(columns, sides, 2): the aEEG's lower and upper margin, over at least 15 s."""
        count = round(max(_MARGINS_OVER_S, edges_s[1] - edges_s[0]) / AMPLITUDE_STEP_S)
        middles = (edges_s[:-1] + edges_s[1:]) / 2 / AMPLITUDE_STEP_S
        steps = np.rint(middles - count / 2).astype(int)[:, None] + np.arange(count)
        is_inside = (steps >= 0) & (steps < len(self.amplitude))
        around = np.where(is_inside[..., None], self.amplitude.take(steps, 0, mode="clip"), np.nan)
        ranked = np.sort(around.swapaxes(1, 2))  # NaN goes last
        last = np.maximum(np.isfinite(ranked).sum(axis=2, keepdims=True) - 1, 0)
        return np.take_along_axis(ranked, np.rint(last * _MARGINS).astype(int), axis=2)


def aeeg_gains(hertz: Floats) -> Floats:
    """From 2 to 15 Hz, rising by 12 dB a decade to make up for the skull, and 1 at 10 Hz."""

    def gains(at_hz: Floats) -> Floats:
        high_pass = (at_hz / 2) ** 4 * low_pass(at_hz, 2, order=4)
        return at_hz**0.6 * high_pass * low_pass(at_hz, 15, order=8)

    return gains(hertz) / gains(np.array(10.0))


def column_edges(from_s: float, to_s: float, columns: int, step_s: float, steps: int) -> Ints:
    """In steps. Every step of the span falls into one column."""
    first = min(max(0, math.floor(from_s / step_s)), steps - 1)
    stop = min(max(first + 1, math.ceil(to_s / step_s)), steps)
    return np.append(np.arange(first, stop, math.ceil((stop - first) / columns)), stop)


def _steps(start_s: float, length_s: float, step_s: float, steps: int) -> Ints:
    return np.arange(round(start_s / step_s), min(steps, round((start_s + length_s) / step_s)))


def _cut(samples: Floats, starts: Floats, length: float) -> Floats:
    """(rows, samples) -> (starts, rows, length)."""
    every = np.lib.stride_tricks.sliding_window_view(samples, max(2, round(length)), axis=1)
    return every.swapaxes(0, 1)[starts.astype(int)]


def _power(segments: Floats, rate_hz: float) -> Floats:
    segments = segments - segments.mean(axis=2, keepdims=True)
    taper = np.hanning(segments.shape[2] + 1)[:-1].astype(np.float32)
    spectra = np.fft.rfft(segments * taper)[..., 1 : BINS + 1]
    power = np.zeros((*segments.shape[:2], BINS), np.float32)
    power[..., : spectra.shape[2]] = 2 * np.abs(spectra) ** 2 / (rate_hz * np.sum(taper**2))
    power[implausible(segments)] = np.nan
    return power


def _side_means(values: Floats, cuts: Ints) -> Floats:
    """(steps, rows, ...) -> (steps, sides, ...), over the rows that are known."""
    with np.errstate(invalid="ignore"):
        means = [
            np.nansum(side, axis=1) / np.isfinite(side).sum(axis=1)
            for side in np.split(values, cuts, axis=1)
        ]
    return np.stack(means, axis=1)
