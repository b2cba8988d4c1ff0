"""Causal resampling between any two rates."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.special import i0

from nasion_edge.signal.stage import Stage
from nasion_protos.base.arrays import Floats

_HALF_WIDTH = 10  # of the kernel, in samples of the slower rate
_KAISER_BETA = 6.0  # about 60 dB
_BLOCK = 32  # output samples per matrix product


class Resampler(Stage[[Floats], Floats]):
    """A windowed-sinc resampler that only looks back.

    Its output lags by ten samples of the slower rate, also when the rates are equal, so that
    sites with different amplifiers see the same delay. Time before the first sample counts as 0.
    """

    def __init__(self, from_hz: float, to_hz: float, channels: int) -> None:
        self._stride = Fraction(from_hz / to_hz).limit_denominator(10**7)
        self._reach = math.ceil(2 * _HALF_WIDTH * max(self._stride, Fraction(1)))
        self._kept: Floats = np.zeros((channels, self._reach))
        self._received = 0
        self._produced = 0

    def inputs_needed(self, outputs: int) -> int:
        """How many input samples it takes until `outputs` samples have come out."""
        return -(-outputs * self._stride.numerator // self._stride.denominator)

    def push(self, samples: Floats) -> Floats:
        """(channels, samples) -> (channels, every output sample that is now complete)."""
        down, up = self._stride.numerator, self._stride.denominator
        held = np.concatenate([self._kept, samples], axis=1)
        self._received += samples.shape[1]
        held_from = self._received - held.shape[1]
        first, last = self._produced, self._received * up // down
        result = np.empty((len(held), last - first))
        for block_start in range(first - first % _BLOCK, last, _BLOCK):
            newest, phase = divmod(block_start * down, up)
            start = newest - self._reach - held_from
            kernels = _block_kernels(down, up, phase, self._reach)
            inputs = held[:, start : start + len(kernels)]
            low, high = max(first, block_start), min(last, block_start + _BLOCK)
            wanted = kernels[: inputs.shape[1], low - block_start : high - block_start]
            np.matmul(inputs, wanted, out=result[:, low - first : high - first])
        self._produced = last
        keep_from = (last - last % _BLOCK) * down // up - self._reach
        self._kept = held[:, keep_from - held_from :].copy()
        return result


@lru_cache(maxsize=64)
def _block_kernels(down: int, up: int, phase: int, reach: int) -> Floats:
    """(inputs, block): the weights that give one block of output samples."""
    stretch = max(down / up, 1)
    times = reach + (phase + np.arange(_BLOCK) * down) / up
    age = times - np.arange(int(times[-1]) + 1)[:, None]
    offset = age / stretch - _HALF_WIDTH
    inside = np.maximum(1 - (offset / _HALF_WIDTH) ** 2, 0)
    kernels = np.sinc(offset) * (i0(_KAISER_BETA * np.sqrt(inside)) - 1)
    return kernels / kernels.sum(axis=0)
