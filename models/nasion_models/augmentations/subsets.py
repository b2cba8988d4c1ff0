"""Random subsets of the montage, so that no channel is relied on. Inputs are a Batch's."""

import numpy as np

from nasion_protos.base.arrays import Bools, Tensors
from nasion_protos.study.plan import CHANNEL_AXES, SAMPLES


def present_channels(inputs: Tensors) -> Bools | None:
    """(samples, channels), or None if no input has a row per channel."""
    values = inputs.get("channels", inputs.get(SAMPLES))
    return None if values is None else np.asarray(~np.isnan(values[..., 0]).all(axis=1))


def drop_channels(inputs: Tensors, most: float, rng: np.random.Generator) -> None:
    """Each sample loses channels at a rate of its own, from 0 to `most`. One always stays."""
    if (present := present_channels(inputs)) is None:
        return
    luck = rng.random(present.shape) * present
    dropped = luck < most * rng.random((len(luck), 1))
    dropped[np.arange(len(luck)), luck.argmax(axis=1)] = False
    for name, values in inputs.items():
        for axis in range(2, 2 + CHANNEL_AXES[name]):
            values.swapaxes(1, axis)[dropped] = np.nan


def keep_channels(inputs: Tensors, most: int | None, rng: np.random.Generator) -> Tensors:
    """Smaller arrays, with `most` of each sample's channels: a dense cap then costs no more."""
    present = present_channels(inputs) if most else None
    if most is None or present is None or present.shape[1] <= most:
        return inputs
    kept = np.argsort(rng.random(present.shape) - present, axis=1)[:, :most]
    samples = np.arange(len(kept))[:, None]
    smaller = {}
    for name, values in inputs.items():
        for axis in range(2, 2 + CHANNEL_AXES[name]):
            values = values.swapaxes(1, axis)[samples, kept].swapaxes(1, axis)
        smaller[name] = values
    return smaller
