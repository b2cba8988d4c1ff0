"""A site's windows in memory, and how batches are drawn from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nasion_protos.base.arrays import Bools, Floats, Ints, Tensors
from nasion_protos.study.plan import POSITIONS


@dataclass(frozen=True)
class Batch:
    """Arrays are (samples, time, ...). Only a network with memory gets more than one time."""

    inputs: Tensors
    targets: Floats
    """(samples, time, classes): each class's share, or zeros where there is no label."""

    def joined(self, other: "Batch") -> "Batch":
        """Both, for inputs with one channel axis. The narrower gets absent channels."""
        inputs = {}
        for name, own in self.inputs.items():
            more = other.inputs[name]
            shape = (len(own) + len(more), own.shape[1], max(own.shape[2], more.shape[2]))
            inputs[name] = both = np.full((*shape, *own.shape[3:]), np.nan, np.float32)
            both[: len(own), :, : own.shape[2]], both[len(own) :, :, : more.shape[2]] = own, more
        return Batch(inputs, np.concatenate([self.targets, other.targets]))


@dataclass(frozen=True)
class Examples:
    inputs: Tensors
    """Montages of different sizes are padded with absent channels."""
    labels: Ints
    """Negative for a window that has no class."""
    subjects: Ints
    follows: Bools
    """Whether each window comes one step after the one before it, in the same recording."""
    mining: tuple[Bools, Bools] | None = None
    """For a detector: the background that lies clear of every event, and rejected alarms."""
    hardness: Floats | None = None
    hard_share: float = 0.0
    """This share of the background is drawn in proportion to its `hardness`."""

    def __len__(self) -> int:
        return len(self.labels)

    def draw(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        classes: int,
        time: int = 1,
        together: int = 1,
    ) -> Batch:
        """A batch in which classes are equally likely, and within a class, subjects.

        A class that fills 0.1% of an archive is thus seen as often as the rest. Each sample is
        `time` windows in a row that end at the drawn one, or else begin where its stretch does.
        Each run of `together` samples is of one subject.
        """
        drawn = np.searchsorted(self._labelled_chance, rng.random(count), side="right")
        for start in range(0, count if together > 1 else 0, together):
            own = np.diff(self._labelled_chance, prepend=0) * (
                self.subjects == self.subjects[drawn[start]]
            )
            others = drawn[start + 1 : start + together]
            others[:] = rng.choice(len(self), len(others), p=own / own.sum())
        first, last = (edges[drawn, None] for edges in self._stretches)
        wanted = np.maximum(drawn[:, None] - time + 1, first) + np.arange(time)
        rows = np.minimum(wanted, last)
        targets = (self.labels[rows, None] == np.arange(classes)) & (wanted == rows)[..., None]
        inputs = {name: values[rows] for name, values in self.inputs.items()}
        return Batch(inputs, targets.astype(np.float32))

    def draw_unlabelled(self, count: int, rng: np.random.Generator) -> Tensors:
        """(samples, 1, ...) inputs, in which subjects are equally likely. Reads no label."""
        chances = 1 / np.bincount(self.subjects)[self.subjects]
        rows = rng.choice(len(self), (count, 1), p=chances / chances.sum())
        return {name: values[rows] for name, values in self.inputs.items()}

    def averages(self, count: int, size: int, rng: np.random.Generator) -> Tensors:
        """Up to `count` means, each of `size` different windows. Reads no label.

        No window is in two of them: overlapping means can be solved for the single windows.
        A value that only one of those windows has is left absent: it would be that window's own.
        """
        rows = rng.choice(len(self), (min(count, len(self) // size), size), replace=False)
        means: Tensors = {}
        for name in sorted(self.inputs.keys() - {POSITIONS}):
            values = self.inputs[name][rows]
            known = np.count_nonzero(~np.isnan(values), axis=1)
            mean = np.nansum(values, axis=1) / np.where(known > 1, known, np.nan)
            means[name] = mean.astype(np.float32)
        return means

    @cached_property
    def _labelled_chance(self) -> Floats:
        labelled = self.labels >= 0
        labels = self.labels[labelled]
        groups, group, sizes = np.unique(
            np.stack([labels, self.subjects[labelled]]),
            axis=1,
            return_inverse=True,
            return_counts=True,
        )
        chances = np.zeros(len(self))
        chances[labelled] = 1 / (sizes[group.ravel()] * np.bincount(groups[0])[labels])
        if self.hardness is not None and (hard := chances * self.hardness).any():
            own = self.labels == self.labels[hard.argmax()]
            moved = self.hard_share * chances[own].sum()
            chances = chances * (1 - self.hard_share * own) + moved * hard / hard.sum()
        cumulative = np.cumsum(chances)
        return cumulative / cumulative[-1]

    @cached_property
    def _stretches(self) -> tuple[Ints, Ints]:
        """For each window, the first and the last row of its unbroken stretch."""
        starts = np.flatnonzero(~self.follows)
        own = np.cumsum(~self.follows) - 1
        return starts[own], np.append(starts[1:], len(self))[own] - 1
