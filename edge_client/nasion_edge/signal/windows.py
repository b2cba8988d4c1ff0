"""From raw samples to filtered windows in the model's montage."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nasion_edge.channels.channel import Channel
from nasion_edge.signal.band_pass import BandPass
from nasion_edge.signal.montage import Layout, mixing
from nasion_edge.signal.quality import SETTLE_S, QualityMeter, implausible
from nasion_edge.signal.resample import Resampler
from nasion_edge.signal.stage import Stage
from nasion_protos.base.arrays import Bools, Floats, Ints
from nasion_protos.study.schema import Signal

_VALUES_AT_ONCE = 2**18  # keeps a chunk's temporaries in the processor's cache
_LONGEST_CHUNK_WINDOWS = 256
_VALUES_WORTH_A_PASS = 2**12  # fewer wait for more, unless they complete a window

Shared = TypeVar("Shared")


@dataclass(frozen=True)
class WindowBatch:
    """Consecutive windows that have the same channels present."""

    signal: Signal
    span: Floats
    """(layout, samples), float32 µV, from the first window's start to the last one's end."""
    present: Bools
    """(layout,). The rows of absent channels are zeros that mean nothing."""
    onsets_s: Floats
    last_samples: Ints
    """The index of each window's last raw sample, counted from the last restart."""
    faulty: tuple[int, ...] = ()
    """The source's channels that could not be trusted."""
    _shared: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def windows(self) -> Floats:
        """(windows, layout, samples), a view."""
        return _windows_of(self.span, self.signal)

    def shared(self, compute: Callable[["WindowBatch"], Shared]) -> Shared:
        """An intermediate result, computed once however many feature sets ask for it."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        return self._shared[compute]


def _windows_of(span: Floats, signal: Signal) -> Floats:
    every = sliding_window_view(span, signal.window_samples, axis=1)
    return every[:, :: signal.step_samples].swapaxes(0, 1)


class Windower(Stage[[Floats], Iterator[WindowBatch]]):
    """Resamples, filters and cuts one unbroken stretch of EEG, in constant memory.

    The montage is applied last. Filters are linear, so the result is the same, and a faulty
    channel can be kept out of an average or a spline window by window.
    """

    def __init__(
        self,
        signal: Signal,
        layout: Layout,
        channels: Sequence[Channel],
        rate_hz: float,
        start_s: float = 0.0,
    ) -> None:
        count = len(channels)
        self._signal = signal
        self._start_s = start_s
        self._mixing = lru_cache(maxsize=64)(partial(mixing, signal, layout, channels))
        self._meter = QualityMeter(rate_hz, count)
        self._resampler = Resampler(rate_hz, signal.rate_hz, count)
        self._band_pass = BandPass(signal.band_hz, signal.rate_hz, count)
        self._chunk = min(
            _VALUES_AT_ONCE // count, math.ceil(_LONGEST_CHUNK_WINDOWS * signal.step_s * rate_hz)
        )
        self._mixing(frozenset())  # now, and not while the first window waits
        self._waiting: Floats = np.empty((count, 0), np.float32)
        self._received = 0
        self._filtered: Floats = np.empty((count, 0), np.float32)
        self._filtered_from = 0
        self._next_window = 0
        self._totals_at_starts: Floats = np.empty((0, 3, count))
        self._last_fault: Floats = np.full(count, -np.inf)

    @property
    def samples_lacking(self) -> int:
        """Until the next window is complete."""
        end = self._next_window * self._signal.step_samples + self._signal.window_samples
        return self._resampler.inputs_needed(end) - self._received - self._waiting.shape[1]

    def push(self, samples: Floats) -> Iterator[WindowBatch]:
        """(channels, samples) in µV -> the windows that these samples complete."""
        completes = samples.shape[1] >= self.samples_lacking
        if self._waiting.size:
            samples, self._waiting = np.hstack([self._waiting, samples]), self._waiting[:, :0]
        if not completes and samples.size < _VALUES_WORTH_A_PASS:
            self._waiting = samples.copy()
            return
        for start in range(0, samples.shape[1], self._chunk):
            yield from self._push_chunk(samples[:, start : start + self._chunk])

    def _push_chunk(self, samples: Floats) -> Iterator[WindowBatch]:
        signal, before = self._signal, self._received
        self._received += samples.shape[1]
        starts = self._raw_edges(self._next_window + len(self._totals_at_starts), 0)
        ends = self._raw_edges(self._next_window, signal.window_samples)
        clean, totals = self._meter.push(samples, np.append(starts, ends) - before)
        self._totals_at_starts = np.concatenate([self._totals_at_starts, totals[: len(starts)]])
        self._append_filtered(self._resampler.push(clean))
        if not len(ends):
            return

        numbers = self._next_window + np.arange(len(ends))
        self._next_window += len(ends)
        span = self._filtered[:, numbers[0] * signal.step_samples - self._filtered_from :]
        at_starts, self._totals_at_starts = np.split(self._totals_at_starts, [len(ends)])
        raw_starts = [self._resampler.inputs_needed(int(n) * signal.step_samples) for n in numbers]
        faulty = self._meter.faulty(totals[len(starts) :] - at_starts, ends - raw_starts)
        faulty = self._until_settled(faulty | implausible(_windows_of(span, signal)), numbers)

        changes = 1 + np.flatnonzero((faulty[1:] != faulty[:-1]).any(axis=1))
        for first, stop in pairwise([0, *changes, len(ends)]):
            left_out = tuple(np.flatnonzero(faulty[first]).tolist())
            matrix, present = self._mixing(frozenset(left_out))
            last_start = (stop - 1) * signal.step_samples
            part = span[:, first * signal.step_samples : last_start + signal.window_samples]
            onsets_s = self._start_s + numbers[first:stop] * signal.step_samples / signal.rate_hz
            mixed = matrix.astype(np.float32) @ part
            yield WindowBatch(signal, mixed, present, onsets_s, ends[first:stop] - 1, left_out)

    def _raw_edges(self, window: int, offset: int) -> Ints:
        """The raw sample counts, up to now, at `offset` into this window and the later ones."""
        edges: list[int] = []
        position = window * self._signal.step_samples + offset
        while (edge := self._resampler.inputs_needed(position)) <= self._received:
            edges.append(edge)
            position += self._signal.step_samples
        return np.array(edges, dtype=np.int64)

    def _append_filtered(self, resampled: Floats) -> None:
        if resampled.shape[1]:
            filtered = self._band_pass.push(resampled)
            spent = self._next_window * self._signal.step_samples - self._filtered_from
            spent = min(spent, self._filtered.shape[1])
            parts = [self._filtered[:, spent:], filtered]
            self._filtered = np.concatenate(parts, axis=1, dtype=np.float32)
            self._filtered_from += spent

    def _until_settled(self, faulty: Bools, numbers: Ints) -> Bools:
        latest = np.maximum.accumulate(np.where(faulty, numbers[:, None], self._last_fault))
        self._last_fault = latest[-1]
        return (numbers[:, None] - latest) * self._signal.step_s <= SETTLE_S
