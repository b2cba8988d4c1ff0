"""The statistics of the samples that feature sets share. All are (windows, layout).

Sums run in float32 within a block, and blocks are joined in float64.
"""

from dataclasses import dataclass

import numpy as np

from nasion_edge.features.arithmetic.block_sums import block_sums
from nasion_edge.features.arithmetic.segments import blocks
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats, Ints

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


def moments(batch: WindowBatch) -> Moments:
    tiling, sums = blocks(batch), batch.shared(block_sums)
    mean, (second, third, fourth) = sums.means, sums.powers / tiling.length
    if len(tiling.members) > 1:
        mean, second, third, fourth = _joined(
            *(each[tiling.members] for each in (mean, second, third, fourth))
        )
    divisor = second + TINY
    return Moments(mean, second, third / (divisor * np.sqrt(divisor)), fourth / divisor**2)


def _joined(means: Floats, second: Floats, third: Floats, fourth: Floats) -> list[Floats]:
    """The binomial theorem moves each block's moments from its own mean to the window's."""
    shift = means - means.mean(axis=0)
    fourth += shift * (4 * third + shift * (6 * second + shift * shift))
    third += shift * (3 * second + shift * shift)
    second += shift * shift
    return [each.mean(axis=0) for each in (means, second, third, fourth)]


def extremes(batch: WindowBatch) -> Extremes:
    """The lowest and highest sample, and where in the window each first occurs."""
    tiling, sums = blocks(batch), batch.shared(block_sums)
    values, places = sums.extremes, sums.extremes_at
    if len(tiling.members) > 1:
        values, places = values[:, tiling.members], places[:, tiling.members]
        best = np.array([values[0].argmin(axis=0), values[1].argmax(axis=0)])[:, None]
        values = np.take_along_axis(values, best, axis=1)[:, 0]
        places = (best * tiling.length + np.take_along_axis(places, best, axis=1))[:, 0]
    return Extremes(values[0], values[1], places[0], places[1])


def line_length(batch: WindowBatch) -> Floats:
    """The mean absolute change from one sample to the next."""
    total = blocks(batch).total(batch.shared(block_sums).change_sizes)
    total += np.abs(batch.shared(_seams)[1]).sum(axis=0)
    return total / (batch.signal.window_samples - 1)


def mobility(batch: WindowBatch) -> Floats:
    """Hjorth's: the SD of the changes over that of the samples, per sample."""
    return np.sqrt(batch.shared(_change_variance) / (batch.shared(moments).variance + TINY))


def complexity(batch: WindowBatch) -> Floats:
    """Hjorth's: the mobility of the changes over that of the samples."""
    total = blocks(batch).total(batch.shared(block_sums).bend_squares)
    total += np.square(np.diff(batch.shared(_seams), axis=0)).sum(axis=(0, 1))
    first, second, last_but_one, last = batch.shared(_ends)
    bends = _variance((last - last_but_one) - (second - first), total, batch, order=2)
    return np.sqrt(bends / (batch.shared(_change_variance) + TINY)) / (mobility(batch) + TINY)


def _change_variance(batch: WindowBatch) -> Floats:
    total = blocks(batch).total(batch.shared(block_sums).change_squares)
    total += np.square(batch.shared(_seams)[1]).sum(axis=0)
    first, *_, last = batch.shared(_ends)
    return _variance(last - first, total, batch, order=1)


def _variance(total: Floats, squares: Floats, batch: WindowBatch, *, order: int) -> Floats:
    """Of a window's differences of this order, from their sum and that of their squares."""
    count = batch.signal.window_samples - order
    return np.maximum(squares / count - (total / count) ** 2, 0)


def _seams(batch: WindowBatch) -> Floats:
    """(3, seams, windows, layout): the changes before, across and after where two blocks meet."""
    tiling = blocks(batch)
    around = np.arange(-2, 2)[:, None, None] + tiling.starts[tiling.members[1:]]
    return np.diff(batch.span.T[around], axis=0)


def _ends(batch: WindowBatch) -> Floats:
    """(4, windows, layout): the first and last two samples. Sums of differences telescope."""
    window, step = batch.signal.window_samples, batch.signal.step_samples
    within = np.array([[0], [1], [window - 2], [window - 1]])
    return batch.span.T[within + step * np.arange(len(batch.onsets_s))]
