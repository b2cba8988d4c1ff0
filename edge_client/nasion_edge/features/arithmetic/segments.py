"""Cutting windows into segments, so that overlapping windows work on their common ones once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import as_strided

from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats, Ints

_SHORTEST_BLOCK = 32  # samples; below this, adding blocks up costs more than sharing them saves


@dataclass(frozen=True)
class Segments:
    """The distinct segments of a batch's windows."""

    length: int
    starts: Ints
    spacing: int
    runs: tuple[int, ...]
    """The edges of the runs of segments in which each start lies `spacing` after the last."""
    members: Ints
    """(segments per window, windows): which segments make up each window, in time order."""

    def cut(self, span: Floats) -> Floats:
        """(layout, samples) -> (segments, layout, length); a view if they are one run."""
        runs = [samples for _, samples in self.pieces(span, len(self.starts))]
        return runs[0] if len(runs) == 1 else np.concatenate(runs)

    def pieces(self, span: Floats, at_once: int) -> Iterator[tuple[slice, Floats]]:
        """The parts of `cut`, as views of at most so many segments."""
        rows, samples = span.strides
        shape = (span.shape[1] - self.length + 1, len(span), self.length)
        # Left writeable, though never written to: argmin would copy an array that is not.
        every = as_strided(span, shape, (samples, rows, samples))
        for begin, end in pairwise(self.runs):
            for first in range(begin, end, at_once):
                count = min(at_once, end - first)
                yield slice(first, first + count), every[self.starts[first] :: self.spacing][:count]

    def total(self, values: Floats) -> Floats:
        """(segments, ...) -> (windows, ...): the sum over each window's segments."""
        total = values[self.members[0]]
        for member in self.members[1:]:
            is_run = (member[1:] - member[:-1] == 1).all()  # so that it needs no copy
            total += values[member[0] : member[-1] + 1] if is_run else values[member]
        return total


def half_overlapping(batch: WindowBatch, length: int) -> Segments:
    """As many segments of `length` samples as fit in a window when they overlap by half."""
    signal = batch.signal
    shape = len(batch.onsets_s), signal.window_samples, signal.step_samples
    return _segments(*shape, length, length // 2)


def tiles(batch: WindowBatch, length: int, count: int) -> Segments:
    """`count` segments of `length` samples, end to end from each window's start."""
    return _segments(len(batch.onsets_s), count * length, batch.signal.step_samples, length, length)


def blocks(batch: WindowBatch) -> Segments:
    """Segments that tile every window exactly."""
    window, step = batch.signal.window_samples, batch.signal.step_samples
    length = math.gcd(window, step)
    if step >= window or length < _SHORTEST_BLOCK:
        length = window
    return _segments(len(batch.onsets_s), window, step, length, length)


@lru_cache(maxsize=256)
def _segments(windows: int, window: int, step: int, length: int, hop: int) -> Segments:
    starts = np.arange(0, window - length + 1, hop)[:, None] + np.arange(windows) * step
    distinct, members = np.unique(starts, return_inverse=True)
    spacings = np.unique(np.diff(distinct))
    spacing = int(spacings[0]) if len(spacings) == 1 else step
    order = np.lexsort((distinct, distinct % spacing))
    breaks = 1 + np.flatnonzero(np.diff(distinct[order]) != spacing)
    runs = (0, *breaks.tolist(), len(distinct))
    members = np.argsort(order)[members.reshape(starts.shape)]
    return Segments(length, distinct[order], spacing, runs, members)
