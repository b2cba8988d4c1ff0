"""The statistics of the samples that feature sets share. All are (windows, layout).

Sums run in float32 within a block, and blocks are joined in float64.
"""

from dataclasses import dataclass

import numpy as np

from nasion_edge.features.segments import blocks
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.arrays import Floats, Ints

TINY = np.float32(1e-12)
"""Added before a logarithm or a division, so that a flat channel gives finite values."""


@dataclass(frozen=True)
class Moments:
    mean: Floats
    variance: Floats
    skewness: Floats
    kurtosis: Floats
    """Pearson's: 3 for Gaussian noise."""


@dataclass(frozen=True)
class Extremes:
    lowest: Floats
    highest: Floats
    lowest_at: Ints
    highest_at: Ints


def floored_log(values: Floats) -> Floats:
    return np.log(values + TINY)


def row_means(values: Floats) -> Floats:
    """The mean along the last axis. A dot product is several times quicker than `mean`."""
    return np.vecdot(values, np.ones(values.shape[-1], values.dtype)) / values.shape[-1]


def centred_blocks(batch: WindowBatch) -> tuple[Floats, Floats]:
    """Each block's (blocks, layout) means, and its (blocks, layout, length) samples minus them."""
    samples = blocks(batch).cut(batch.span)
    means = row_means(samples)
    return means.astype(np.float64), samples - means[..., None]


def moments(batch: WindowBatch) -> Moments:
    tiling = blocks(batch)
    means, centred = batch.shared(centred_blocks)
    squares = np.square(centred)
    sums = [np.vecdot(centred, centred), np.vecdot(squares, centred), np.vecdot(squares, squares)]
    second, third, fourth = (np.array(sums, np.float64) / tiling.length)[:, tiling.members]
    mean = means[tiling.members].mean(axis=0)
    # The binomial theorem moves each block's moments from its own mean to the window's.
    shift = means[tiling.members] - mean
    fourth += shift * (4 * third + shift * (6 * second + shift * shift))
    third += shift * (3 * second + shift * shift)
    variance = (second + shift * shift).mean(axis=0)
    divisor = variance + TINY
    skewness = third.mean(axis=0) / (divisor * np.sqrt(divisor))
    return Moments(mean, variance, skewness, fourth.mean(axis=0) / divisor**2)


def extremes(batch: WindowBatch) -> Extremes:
    """The lowest and highest sample, and where in the window each first occurs."""
    tiling = blocks(batch)
    samples = np.ascontiguousarray(tiling.cut(batch.span).swapaxes(0, 1))
    rows, numbers = np.arange(samples.shape[0])[:, None], np.arange(samples.shape[1])
    windows = np.arange(tiling.members.shape[1])[:, None]
    values, places = [], []
    for find in (np.argmin, np.argmax):
        within_block = find(samples, axis=-1)
        candidates = samples[rows, numbers, within_block].T
        position = find(candidates[tiling.members], axis=0)
        block = tiling.members[position, windows]
        values.append(candidates[block, rows.T])
        places.append(position * tiling.length + within_block[rows.T, block])
    return Extremes(values[0], values[1], places[0], places[1])


def line_length(batch: WindowBatch) -> Floats:
    """The mean absolute change from one sample to the next."""
    sizes = np.abs(batch.shared(_changes))
    return _mean_product(batch, sizes, None, order=1)


def mobility(batch: WindowBatch) -> Floats:
    """Hjorth's: the SD of the changes over that of the samples, per sample."""
    return np.sqrt(batch.shared(_change_variance) / (batch.shared(moments).variance + TINY))


def complexity(batch: WindowBatch) -> Floats:
    """Hjorth's: the mobility of the changes over that of the samples."""
    changes = batch.shared(_changes)
    bends = _variance_of_differences(batch, changes, _differences(changes), order=2)
    return np.sqrt(bends / (batch.shared(_change_variance) + TINY)) / (mobility(batch) + TINY)


def _changes(batch: WindowBatch) -> Floats:
    return _differences(batch.span)


def _differences(span: Floats) -> Floats:
    """Each sample minus the one before. A row's first value means nothing, and is never read."""
    flat = span.ravel()
    differences = np.empty_like(flat)
    differences[0] = 0
    np.subtract(flat[1:], flat[:-1], out=differences[1:])
    return differences.reshape(span.shape)


def _change_variance(batch: WindowBatch) -> Floats:
    return _variance_of_differences(batch, batch.span, batch.shared(_changes), order=1)


def _variance_of_differences(
    batch: WindowBatch, span: Floats, differences: Floats, *, order: int
) -> Floats:
    window, step = batch.signal.window_samples, batch.signal.step_samples
    lasts = span[:, window - 1 :: step]
    firsts = span[:, order - 1 :: step][:, : lasts.shape[1]]
    mean = (lasts - firsts).T / (window - order)  # a sum of differences telescopes
    return np.maximum(_mean_product(batch, differences, differences, order=order) - mean**2, 0)


def _mean_product(batch: WindowBatch, left: Floats, right: Floats | None, *, order: int) -> Floats:
    """Each window's mean of left × right (or of left), over differences of this order.

    A window's first `order` differences reach back before its start, and are left out.
    """
    tiling = blocks(batch)
    first = tiling.cut(left)
    second = np.ones(tiling.length, np.float32) if right is None else tiling.cut(right)
    total = tiling.total(np.vecdot(first[..., order:], second[..., order:]).astype(np.float64))
    if len(tiling.members) > 1:
        seams = (first[..., :order] * second[..., :order]).sum(axis=-1, dtype=np.float64)
        total += seams[tiling.members[1:]].sum(axis=0)
    return total / (batch.signal.window_samples - order)
