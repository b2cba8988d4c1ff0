"""Which subjects a site holds out, and which windows it keeps in memory."""

import math
from collections.abc import Sequence

import numpy as np

from nasion_edge.training.dataset import Labelled, class_counts, follows, gives_no_labels
from nasion_models.examples import Examples
from nasion_models.networks import windows_in_sequence
from nasion_protos.base.arrays import Ints, Tensors
from nasion_protos.study.plan import CHANNEL_AXES, POSITIONS
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import seeded

_POOL_BYTES = 2**29
_DEFAULT_HOLDOUT = 0.2
_SMALLEST_SITE_WITH_HOLDOUT = 10


def choose_holdout(recordings: Sequence[Labelled], study: Study, site: str = "") -> frozenset[str]:
    """Whole subjects, such that no class leaves training and two are there to be scored."""
    if study.privacy.epsilon or gives_no_labels(recordings, study, site):
        return frozenset()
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


def pool_examples(
    recordings: Sequence[Labelled],
    study: Study,
    *,
    with_unlabelled: bool = False,
    most_bytes: int = _POOL_BYTES,
) -> Examples:
    """The labelled windows, and those before them that a network with memory needs.

    A class that overflows its share of `most_bytes` is sampled at random. The windows without a
    class count as one more.
    """
    widest = max((recording.features for recording in recordings), key=lambda f: len(f.layout))
    shares = len(study.classes) + with_unlabelled
    most = max(1, most_bytes // (widest.record.itemsize * shares))
    rows = _rows_within(most, recordings, study, with_unlabelled)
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
    owners = np.repeat(subjects, list(map(len, rows)))
    in_a_row = [follows(r, kept, study) for r, kept in zip(recordings, rows, strict=True)]
    return Examples(inputs, labels.astype(np.int64), owners, np.concatenate(in_a_row))


def _rows_within(
    most: int, recordings: Sequence[Labelled], study: Study, with_unlabelled: bool
) -> list[Ints]:
    judged = [recording.features.windows()[1] for recording in recordings]
    counts = class_counts(recordings, study)
    # NO_CLASS is -1, and so takes the last chance.
    counts = np.append(counts, sum(int(each.sum()) for each in judged) - counts.sum())
    time = windows_in_sequence(study)
    chances = np.where(counts <= most, 1, most / time / np.maximum(counts, 1))
    chances[-1] *= with_unlabelled
    rng = seeded(study.seed, "pool")
    rows: list[Ints] = []
    for recording, usable in zip(recordings, judged, strict=True):
        drawn = rng.random(len(usable)) < chances[recording.labels]
        leads_to_drawn = np.convolve(drawn, np.ones(time))[time - 1 :] > 0
        rows.append(np.flatnonzero(leads_to_drawn & usable))
    return rows
