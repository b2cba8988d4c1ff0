"""HFMCA's four augmentations. Each maps (windows, channels, samples) to a new such array.

Absent channels are NaN, and stay so.
"""

from collections.abc import Callable, Sequence

import numpy as np

from nasion_protos.base.arrays import Bools, Floats, Tensors
from nasion_protos.study.plan import SAMPLES


def permute_channels(windows: Floats, rng: np.random.Generator) -> Floats:
    """With probability 0.5, the signals change places. The positions do not move with them."""
    absent = _absent(windows)
    slots = np.argsort(absent, axis=1, kind="stable")
    shuffled = np.argsort(rng.random(absent.shape) + absent, axis=1)
    sources = np.where(rng.random((len(windows), 1)) < 0.5, shuffled, slots)
    rows = np.arange(len(windows))[:, None]
    result = np.empty_like(windows)
    result[rows, slots] = windows[rows, sources]
    return result


def zero_channels(windows: Floats, rng: np.random.Generator) -> Floats:
    """Each channel with probability 0.2, but at most half of them, so that one always stays."""
    absent = _absent(windows)
    luck = rng.random(absent.shape) + absent
    ranks = luck.argsort(axis=1).argsort(axis=1)
    zeroed = (luck < 0.2) & (ranks < (~absent).sum(axis=1, keepdims=True) // 2)
    return windows * ~zeroed[..., None]


def mask_span(windows: Floats, rng: np.random.Generator) -> Floats:
    """With probability 0.5, one span of 0.1 to 0.3 of the window is zeroed on all channels."""
    count, _, length = windows.shape
    spans = np.round(rng.uniform(0.1, 0.3, count) * length).astype(np.int64)
    offsets = np.arange(length) - rng.integers(length - spans + 1)[:, None]
    zeroed = (offsets >= 0) & (offsets < spans[:, None]) & (rng.random((count, 1)) < 0.5)
    return windows * ~zeroed[:, None]


def crop_and_resize(windows: Floats, rng: np.random.Generator) -> Floats:
    """With probability 0.5, a span of 0.6 to 0.95 of the window is stretched to fill it."""
    chosen = np.flatnonzero(rng.random(len(windows)) < 0.5)
    last = windows.shape[2] - 1
    shares = rng.uniform(0.6, 0.95, (len(chosen), 1))
    times = rng.uniform(0, 1 - shares) * last + shares * np.arange(last + 1)
    before = times.astype(np.int64)
    by_time, rows = windows.swapaxes(1, 2), chosen[:, None]
    earlier, later = by_time[rows, before], by_time[rows, np.minimum(before + 1, last)]
    result = windows.copy()
    result[chosen] = (earlier + (later - earlier) * (times - before)[..., None]).swapaxes(1, 2)
    return result


WAVEFORM_AUGMENTATIONS: dict[str, Callable[[Floats, np.random.Generator], Floats]] = {
    "channel-permutation": permute_channels,
    "channel-dropout": zero_channels,
    "temporal-mask": mask_span,
    "crop-resize": crop_and_resize,
}


def distort(inputs: Tensors, names: Sequence[str], rng: np.random.Generator) -> Tensors:
    """A Batch's inputs after the named augmentations, in that order."""
    if not names:
        return inputs
    shape = inputs[SAMPLES].shape
    windows = inputs[SAMPLES].reshape(-1, *shape[2:])
    for name in names:
        windows = WAVEFORM_AUGMENTATIONS[name](windows, rng)
    return inputs | {SAMPLES: windows.reshape(shape)}


def _absent(windows: Floats) -> Bools:
    return np.isnan(windows[..., 0])
