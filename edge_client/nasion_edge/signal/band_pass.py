"""The causal Butterworth band-pass.

It gives what scipy.signal's `butter` and `sosfilt` give. Importing those would add 40 MB to `live`.
"""

from functools import lru_cache

import numpy as np

from nasion_edge.signal.stage import Stage
from nasion_protos.base.arrays import Floats

_ORDER = 4
_STATES = 2 * _ORDER
_BLOCK = 64  # samples per matrix product


class BandPass(Stage[[Floats], Floats]):
    def __init__(self, band_hz: tuple[float, float], rate_hz: int, channels: int) -> None:
        self._edges = (band_hz[0] / rate_hz, band_hz[1] / rate_hz)
        self._state: Floats = np.zeros((channels, _STATES))

    def push(self, samples: Floats) -> Floats:
        """(channels, samples) -> the same, filtered."""
        whole, rest = np.split(samples, [samples.shape[1] // _BLOCK * _BLOCK], axis=1)
        parts = [self._in_blocks(part, min(_BLOCK, part.shape[1])) for part in (whole, rest)]
        return np.concatenate(parts, axis=1)

    def _in_blocks(self, samples: Floats, length: int) -> Floats:
        if not length:
            return samples
        from_state, from_samples = np.split(_block_response(self._edges, length), [_STATES])
        found = samples.reshape(len(samples), -1, length) @ from_samples
        states = np.empty((*found.shape[:2], _STATES))
        carried = from_state[:, :_STATES].copy()
        for block in range(found.shape[1]):
            states[:, block] = self._state
            self._state = self._state @ carried + found[:, block, :_STATES]
        return (found[..., _STATES:] + states @ from_state[:, _STATES:]).reshape(samples.shape)


@lru_cache(maxsize=4 * _BLOCK)
def _block_response(edges: tuple[float, float], length: int) -> Floats:
    """The matrix that takes a state and a block of samples to the next state and the output."""
    values = np.eye(_STATES + length)
    for section, (gain, pole) in enumerate(_sections(edges)):
        first, second = values[2 * section : 2 * section + 2].copy()
        for row in values[_STATES:]:
            given = gain * row
            row[:] = given + first
            first, second = second + 2 * pole.real * row, -given - abs(pole) ** 2 * row
        values[2 * section : 2 * section + 2] = first, second
    return values.T.copy()


def _sections(edges: tuple[float, float]) -> list[tuple[float, complex]]:
    """By the bilinear transform. Each has zeros at ±1, and a pole with its conjugate."""
    low, high = np.tan(np.pi * np.array(edges))
    low_pass = np.exp(1j * np.pi * (2 * np.arange(_ORDER // 2) + _ORDER + 1) / (2 * _ORDER))
    centres = low_pass * (high - low) / 2
    spreads = np.sqrt(centres**2 - low * high)
    poles = np.ravel([centres + spreads, centres - spreads], "F")
    return [((high - low) / abs(1 - pole) ** 2, (1 + pole) / (1 - pole)) for pole in poles]
