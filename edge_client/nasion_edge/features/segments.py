"""Cutting windows into segments, so that overlapping windows work on their common ones once."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided

from nasion_edge.signal.windows import WindowBatch
from nasion_protos.arrays import Floats, Ints

_SHORTEST_BLOCK = 32  # samples; below this, adding blocks up costs more than sharing them saves


@dataclass(frozen=True)
class Segments:
    """The distinct segments of a batch's windows."""

    length: int
    starts: Ints
    spacing: int | None
    """From each start to the next, if that is always the same."""
    members: Ints
    """(segments per window, windows): which segments make up each window, in time order."""

    def cut(self, span: Floats, part: slice = slice(None)) -> Floats:
        """(layout, samples) -> (segments, layout, length); a view if they are evenly spaced."""
        rows, samples = span.strides
        shape = (span.shape[1] - self.length + 1, len(span), self.length)
        # Left writeable, though never written to: argmin would copy an array that is not.
        every = as_strided(span, shape, (samples, rows, samples))
        return every[:: self.spacing][part] if self.spacing else every[self.starts[part]]

    def total(self, values: Floats) -> Floats:
        """(segments, ...) -> (windows, ...): the sum over each window's segments."""
        total = values[self.members[0]]
        for member in self.members[1:]:
            total += values[member]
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
    spacing = int(spacings[0]) if len(spacings) == 1 else None
    return Segments(length, distinct, spacing, members.reshape(starts.shape))
