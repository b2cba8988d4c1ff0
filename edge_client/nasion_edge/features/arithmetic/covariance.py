"""The one covariance that all feature sets share."""

import numpy as np

from nasion_edge.features.arithmetic.moments import row_means
from nasion_edge.features.arithmetic.segments import blocks
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Bools, Floats

_VALUES_AT_ONCE = 2**17  # so that the centred samples stay in the processor's cache


def covariances(batch: WindowBatch) -> Floats:
    """(windows, layout, layout) in µV², float64: each window's covariance, not shrunk.

    The rows and columns of absent channels mean nothing. `among` drops them.
    """
    tiling = blocks(batch)
    samples = tiling.cut(batch.span)
    means = row_means(samples)
    at_once = max(1, _VALUES_AT_ONCE // samples[0].size)
    parts = (slice(first, first + at_once) for first in range(0, len(samples), at_once))
    own = [products(samples[part] - means[part, :, None]) for part in parts]
    total = tiling.total(np.concatenate(own, dtype=np.float64))
    if len(tiling.members) > 1:
        # The law of total covariance: the mean of the blocks' own, plus that of their means.
        means = means[tiling.members].astype(np.float64)
        shifts = (means - means.mean(axis=0)).transpose(1, 2, 0)
        total += tiling.length * products(np.ascontiguousarray(shifts))
    total /= batch.signal.window_samples
    return total


def products(rows: Floats) -> Floats:
    """(..., channels, samples) -> (..., channels, channels): X Xᵀ."""
    # In two parts, since numpy gives X Xᵀ to a symmetric routine that is slow at these sizes.
    result = np.empty((*rows.shape[:-1], rows.shape[-2]), rows.dtype)
    np.matmul(rows[..., :-1, :], rows.mT, out=result[..., :-1, :])
    result[..., -1, :-1] = result[..., :-1, -1]
    result[..., -1, -1] = np.vecdot(rows[..., -1, :], rows[..., -1, :])
    return result


def shrink(covariances: Floats, *, weight: float) -> Floats:
    """Pull covariances toward a scaled identity, so that they stay invertible.

    (..., channels, channels) -> the same shape: (1 - weight) S + weight trace(S) / channels I.
    """
    shrunk = (1 - weight) * covariances
    diagonals(shrunk)[...] += weight * diagonals(covariances).mean(axis=-1, keepdims=True)
    return shrunk


def diagonals(matrices: Floats) -> Floats:
    """(..., channels, channels) -> (..., channels), a view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def among(matrices: Floats, kept: Bools) -> Floats:
    """(..., layout, layout) -> (..., kept, kept)."""
    return matrices if kept.all() else matrices[..., kept, :][..., kept]
