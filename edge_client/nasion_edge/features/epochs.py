"""Windows that someone else has cut and filtered, as batches for the feature sets."""

from collections.abc import Iterator

import numpy as np

from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Signal

_VALUES_AT_ONCE = 2**21  # fewer spend the time in Python, and more overflow the processor's cache


def batches_of(signal: Signal, epochs: Floats) -> Iterator[WindowBatch]:
    """(epochs, channels, samples) in µV, laid end to end. `signal` must step by one window."""
    _, channels, samples = epochs.shape
    at_once = max(1, _VALUES_AT_ONCE // (channels * samples))
    for first in range(0, len(epochs), at_once):
        part = epochs[first : first + at_once]
        span = part.swapaxes(0, 1).astype(np.float32, order="C").reshape(channels, -1)
        starts = (first + np.arange(len(part))) * samples
        present = np.ones(channels, bool)
        yield WindowBatch(signal, span, present, starts / signal.rate_hz, starts + samples - 1)
