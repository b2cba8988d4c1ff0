"""The one covariance that all feature sets share."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nasion_edge.signal.windows import WindowBatch
from nasion_protos.arrays import Floats

_SHORTEST_BLOCK = 32  # samples; below this, adding blocks up costs more than sharing them saves


def covariances(batch: WindowBatch) -> Floats:
    """(windows, layout, layout) in µV², float64: each window's covariance, not shrunk.

    The rows and columns of absent channels are zeros. `among_present` drops them.
    """
    signal = batch.signal
    return sliding_covariances(batch.span, signal.window_samples, signal.step_samples)


def sliding_covariances(span: Floats, length: int, step: int) -> Floats:
    """(channels, samples) -> (stretches, channels, channels), divided by `length`.

    Overlapping stretches share the products of their common blocks.
    """
    block = math.gcd(length, step)
    if step >= length or block < _SHORTEST_BLOCK:
        return _mean_and_covariance(_stretches(span, length, step))[1]
    means, within = _mean_and_covariance(_stretches(span, block, block))
    blocks, stride = length // block, step // block
    count = (span.shape[1] - length) // step + 1
    members = [slice(first, first + (count - 1) * stride + 1, stride) for first in range(blocks)]
    # The law of total covariance: the mean of the blocks' own, plus that of their means.
    between = _mean_and_covariance(np.stack([means[member] for member in members], axis=-1))[1]
    return between + sum(within[member] for member in members) / blocks


def shrink(covariances: Floats, *, weight: float) -> Floats:
    """Pull covariances toward a scaled identity, so that they stay invertible.

    (..., channels, channels) -> the same shape: (1 - weight) S + weight trace(S) / channels I.
    """
    variances = np.einsum("...ii->...i", covariances)
    shrunk = (1 - weight) * covariances
    np.einsum("...ii->...i", shrunk)[...] += weight * variances.mean(axis=-1, keepdims=True)
    return shrunk


def among_present(matrices: Floats, batch: WindowBatch) -> Floats:
    """(windows, layout, layout) -> (windows, present, present)."""
    return matrices if batch.present.all() else matrices[:, batch.present][:, :, batch.present]


def _stretches(span: Floats, length: int, step: int) -> Floats:
    return sliding_window_view(span, length, axis=1)[:, ::step].swapaxes(0, 1)


def _mean_and_covariance(stretches: Floats) -> tuple[Floats, Floats]:
    means = stretches.mean(axis=-1)
    centred = stretches - means[..., None]
    products = (centred @ centred.mT).astype(np.float64)
    return means.astype(np.float64), products / stretches.shape[-1]
