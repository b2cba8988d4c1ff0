"""The low end of a Fourier transform, which is all that EEG features read.

One step of Cooley and Tukey's algorithm makes it two matrix products. They skip the frequencies
that nobody wants, and run on wider vectors than scipy's FFT does.
"""

from functools import cache

import numpy as np
from scipy.fft import rfft

from nasion_protos.base.arrays import Floats, Ints

_ROWS = 16
_CLASSES = _ROWS // 2
_MOST_FREQUENCIES = 128  # beyond these, the whole FFT is quicker


def magnitudes(samples: Floats, *, out: Floats) -> None:
    """(..., samples) -> (..., frequencies), float32: as much of abs(rfft) as `out` holds."""
    length, count = samples.shape[-1], out.shape[-1]
    if length % _ROWS or count > _MOST_FREQUENCIES:
        np.abs(rfft(samples)[..., :count], out=out)
        return
    down, along, places = _factors(length, count)
    folded = down @ samples.reshape(-1, _ROWS, length // _ROWS)
    by_class = folded.reshape(len(folded), _CLASSES, -1).swapaxes(0, 1)
    transforms = np.empty((len(folded), _CLASSES, along.shape[-1]), np.float32)
    np.matmul(by_class, along, out=transforms.swapaxes(0, 1))
    sizes = np.abs(transforms.view(np.complex64)).reshape(*samples.shape[:-1], -1)
    sizes.take(places, axis=-1, out=out, mode="clip")  # the default mode buffers


@cache
def _factors(length: int, count: int) -> tuple[Floats, Floats, Ints]:
    """The two matrices, and where in their product each frequency lands.

    The samples are laid out in 16 rows, and `down` is the real transform of each column. Frequency
    k then needs only one pair of its rows, that of its class: ±k modulo 16, with 0 and 8 as one.
    `along` has, for each class, the weights of that pair's samples in each of its frequencies.
    """
    rows, columns = np.arange(_ROWS), np.arange(length // _ROWS)
    angles = 2 * np.pi * np.outer(np.arange(_CLASSES), rows) / _ROWS
    down = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    down[0, 1] = np.cos(np.pi * rows)  # class 8, in the place of a sine that is all zeros
    shares = down / np.vecdot(down, down)[..., None]  # the rows are orthogonal
    slots = -(-count // _CLASSES)
    along = np.zeros((_CLASSES, 2, len(columns), slots), np.complex64)
    places = np.empty(count, np.intp)
    for k in range(count):
        kind, slot = min(k % _ROWS, -k % _ROWS) % _CLASSES, k // _CLASSES
        weights = shares[kind] @ np.exp(-2j * np.pi * k * rows / _ROWS)
        along[kind, ..., slot] = np.outer(weights, np.exp(-2j * np.pi * k * columns / length))
        places[k] = kind * slots + slot
    real_along = along.reshape(_CLASSES, -1, slots).view(np.float32)
    return down.reshape(_ROWS, _ROWS).astype(np.float32), real_along, places
