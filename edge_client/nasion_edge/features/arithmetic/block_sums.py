"""One pass over the samples of a batch's blocks, for all that `moments` needs of them."""

from dataclasses import dataclass

import numpy as np

from nasion_edge.features.arithmetic.segments import blocks
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats, Ints

_VALUES_AT_ONCE = 2**16  # so that a piece and its two scratch arrays stay in the cache
_SMALLEST_BUFFER = 16


@dataclass(frozen=True)
class BlockSums:
    """Each array ends in (blocks, layout). A change is a difference, and a bend one of changes."""

    means: Floats
    powers: Floats
    """(3, ...): the sums of the centred samples' squares, cubes and fourth powers."""
    change_sizes: Floats
    change_squares: Floats
    bend_squares: Floats
    extremes: Floats
    """(2, ...): the lowest and the highest sample."""
    extremes_at: Ints


def block_sums(batch: WindowBatch) -> BlockSums:
    tiling, channels = blocks(batch), len(batch.span)
    rows = np.ascontiguousarray(tiling.cut(batch.span).swapaxes(0, 1)).reshape(-1, tiling.length)
    sums, places = np.empty((7, len(rows)), np.float32), np.empty((2, len(rows)), np.intp)
    at_once = max(1, _VALUES_AT_ONCE // tiling.length)
    scratch = np.empty((2, *rows[:at_once].shape), np.float32)
    with np.errstate():  # which restores the size
        # Else numpy copies both sides of a broadcast to a buffer, at twice the cost.
        np.setbufsize(_SMALLEST_BUFFER)
        for first in range(0, len(rows), at_once):
            part = slice(first, first + at_once)
            _add_up(rows[part], sums[:, part], *scratch[:, : len(rows) - first])
            rows[part].argmin(axis=1, out=places[0, part])
            rows[part].argmax(axis=1, out=places[1, part])
    shape = (-1, channels, len(rows) // channels)
    means, *powers, sizes, changes, bends = sums.astype(np.float64).reshape(shape).mT
    extremes = rows[np.arange(len(rows)), places].reshape(shape).mT
    at = places.reshape(shape).mT
    return BlockSums(means, np.array(powers), sizes, changes, bends, extremes, at)


def _add_up(rows: Floats, sums: Floats, one: Floats, other: Floats) -> None:
    """Fill (7, rows) `sums`, in the order of `BlockSums`. A dot product is the quickest sum."""
    ones = np.ones(rows.shape[1], np.float32)
    np.divide(rows @ ones, len(ones), out=sums[0])
    centred = np.subtract(rows, sums[0, :, None], out=one)
    squares = np.square(centred, out=other)
    np.matmul(squares, ones, out=sums[1])
    np.vecdot(squares, centred, out=sums[2])
    np.vecdot(squares, squares, out=sums[3])
    changes = _differences(rows, one, order=1)
    bends = _differences(changes, other, order=2)
    np.vecdot(changes, changes, out=sums[5])
    np.vecdot(bends, bends, out=sums[6])
    np.matmul(np.abs(changes, out=changes), ones, out=sums[4])


def _differences(rows: Floats, out: Floats, *, order: int) -> Floats:
    """Each value minus the one before, and 0 where that would reach into another row."""
    np.subtract(rows.ravel()[1:], rows.ravel()[:-1], out=out.ravel()[1:])
    out[:, :order] = 0
    return out
