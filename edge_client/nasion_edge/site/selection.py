"""Which subjects a site holds out, and which windows it keeps in memory."""

import math
from collections.abc import Sequence

import numpy as np

from nasion_edge.site.dataset import Labelled, class_counts
from nasion_models.examples import Examples
from nasion_protos.arrays import Ints, Tensors
from nasion_protos.plan import CHANNEL_AXES, POSITIONS
from nasion_protos.study import Study
from nasion_protos.updates import seeded

_POOL_BYTES = 2**29
_DEFAULT_HOLDOUT = 0.2
_SMALLEST_SITE_WITH_HOLDOUT = 10


def choose_holdout(recordings: Sequence[Labelled], study: Study) -> frozenset[str]:
    """Whole subjects, such that no class leaves training and two are there to be scored."""
    subjects = sorted({recording.subject for recording in recordings})
    share = study.federation.holdout
    if share is None:
        share = _DEFAULT_HOLDOUT if len(subjects) >= _SMALLEST_SITE_WITH_HOLDOUT else 0
    wanted = max(1, math.floor(share * len(subjects) + 1e-9)) if share else 0
    counts = {s: class_counts([r for r in recordings if r.subject == s], study) for s in subjects}
    total = class_counts(recordings, study)
    held: set[str] = set()
    held_counts = np.zeros_like(total)
    for index in seeded(study.seed, "holdout").permutation(len(subjects)):
        with_subject = held_counts + counts[subjects[index]]
        keeps_classes = np.array_equal(total > with_subject, total > 0)
        # The last place is kept for a subject who makes the holdout fit to score.
        scorable = len(held) < wanted - 1 or np.count_nonzero(with_subject) >= 2
        if len(held) < wanted and keeps_classes and scorable:
            held.add(subjects[index])
            held_counts = with_subject
    return frozenset(held if np.count_nonzero(held_counts) >= 2 else ())


def pool_examples(recordings: Sequence[Labelled], study: Study) -> Examples:
    """The labelled windows. A class that overflows its share of 512 MiB is sampled at random."""
    widest = max((recording.features for recording in recordings), key=lambda f: len(f.layout))
    most = max(1, _POOL_BYTES // (widest.record.itemsize * len(study.classes)))
    rows = _rows_within(most, recordings, study)
    shapes = {name: widest.record[name].shape for name in widest.record.names or ()}
    shapes[POSITIONS] = (len(widest.layout), 3)
    count = sum(map(len, rows))
    inputs: Tensors = {n: np.full((count, *s), np.nan, np.float32) for n, s in shapes.items()}
    filled = 0
    for recording, kept in zip(recordings, rows, strict=True):
        channels = slice(len(recording.features.layout))
        for part in recording.features.inputs(kept):
            windows = slice(filled, filled + len(part[POSITIONS]))
            for name, values in part.items():
                inputs[name][(windows, *[channels] * CHANNEL_AXES[name])] = values
            filled = windows.stop
    labels = np.concatenate([r.labels[kept] for r, kept in zip(recordings, rows, strict=True)])
    subjects = np.unique([recording.subject for recording in recordings], return_inverse=True)[1]
    return Examples(inputs, labels.astype(np.int64), np.repeat(subjects, list(map(len, rows))))


def _rows_within(most: int, recordings: Sequence[Labelled], study: Study) -> list[Ints]:
    chances = np.append(most / np.maximum(class_counts(recordings, study), 1), 0)
    rng = seeded(study.seed, "pool")
    # NO_CLASS is -1, and so takes the last chance, which is 0.
    return [np.flatnonzero(rng.random(len(r.labels)) < chances[r.labels]) for r in recordings]
