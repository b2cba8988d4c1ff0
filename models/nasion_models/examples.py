"""Labelled windows in memory, and how batches are drawn from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nasion_protos.arrays import Floats, Ints, Tensors
from nasion_protos.plan import CHANNEL_AXES


@dataclass(frozen=True)
class Examples:
    inputs: Tensors
    """Montages of different sizes are padded with absent channels."""
    labels: Ints
    subjects: Ints

    def __len__(self) -> int:
        return len(self.labels)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Tensors, Ints]:
        """A batch in which classes are equally likely, and within a class, subjects.

        A class that fills 0.1% of an archive is thus seen as often as the rest.
        """
        rows = np.searchsorted(self._cumulative_chance, rng.random(count), side="right")
        return {name: values[rows] for name, values in self.inputs.items()}, self.labels[rows]

    @cached_property
    def _cumulative_chance(self) -> Floats:
        groups, group, sizes = np.unique(
            np.stack([self.labels, self.subjects]), axis=1, return_inverse=True, return_counts=True
        )
        subjects_in_class = np.bincount(groups[0])
        cumulative = np.cumsum(1 / (sizes[group.ravel()] * subjects_in_class[self.labels]))
        return cumulative / cumulative[-1]


def drop_channels(inputs: Tensors, most: float, rng: np.random.Generator) -> None:
    """Give each window a random subset of its montage, so that no one channel is relied on.

    Each window loses channels at a rate of its own, from 0 to `most`. One channel always stays.
    """
    if "channels" not in inputs:
        return
    present = ~np.isnan(inputs["channels"]).all(axis=2)
    luck = rng.random(present.shape) * present
    dropped = luck < most * rng.random((len(luck), 1))
    dropped[np.arange(len(luck)), luck.argmax(axis=1)] = False
    for name, values in inputs.items():
        for axis in range(1, 1 + CHANNEL_AXES[name]):
            values.swapaxes(1, axis)[dropped] = np.nan
