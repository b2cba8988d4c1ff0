"""The bounded part of each site's data that the figures are drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nasion.report.wording import counted
from nasion_edge.training.dataset import LabelledRecording, class_counts
from nasion_models.classifier import Classifier
from nasion_protos.base.arrays import Ints
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import seeded


@dataclass(frozen=True)
class SiteView:
    """Some of a site's recordings, and the model to show on them."""

    name: str
    folder: Path
    recordings: Sequence[LabelledRecording]
    classifier: Classifier
    held_out: bool
    """False if the model was trained on these recordings."""

    def whose(self, subjects: int) -> str:
        return counted(subjects, "held-out subject" if self.held_out else "training subject")


def balanced_rows(
    recordings: Sequence[LabelledRecording], study: Study, *, per_class: int
) -> list[tuple[LabelledRecording, Ints]]:
    """Windows drawn at random, at most `per_class` of each class, with their recordings."""
    rng = seeded(study.seed, "report")
    drawn = [
        np.sort(rng.choice(total, min(total, per_class), replace=False))
        for total in class_counts(recordings, study)
    ]
    passed = np.zeros(len(drawn), np.int64)
    chosen = []
    for recording in recordings:
        parts = []
        for label, ranks in enumerate(drawn):
            own = np.flatnonzero(recording.labels == label)
            first, stop = np.searchsorted(ranks, [passed[label], passed[label] + len(own)])
            parts.append(own[ranks[first:stop] - passed[label]])
            passed[label] += len(own)
        if len(rows := np.sort(np.concatenate(parts))):
            chosen.append((recording, rows))
    return chosen


def telling_stretch(labels: Ints, *, windows: int) -> slice:
    """At most `windows` in a row, around the first change of class, or else the first label."""
    labelled = np.flatnonzero(labels >= 0)
    changes = labelled[labels[labelled] != labels[labelled[:1]]]
    centre = int(next(iter(changes), next(iter(labelled), 0)))
    start = max(0, min(centre - windows // 2, len(labels) - windows))
    return slice(start, min(start + windows, len(labels)))


def varied_recordings(
    recordings: Sequence[LabelledRecording], *, most: int
) -> list[LabelledRecording]:
    """Subject by subject, the fewest recordings that hold all their classes; then the rest.

    Subjects with more classes come first. The model's output plays no part in the choice.
    """
    by_subject: dict[str, list[LabelledRecording]] = {}
    covered: dict[str, set[int]] = {}
    rest = []
    classes = [set(np.flatnonzero(np.bincount(r.labels + 1)[1:]).tolist()) for r in recordings]
    for held, recording in sorted(zip(classes, recordings, strict=True), key=lambda p: -len(p[0])):
        if not held <= covered.setdefault(recording.subject, set()):
            covered[recording.subject] |= held
            by_subject.setdefault(recording.subject, []).append(recording)
        elif held:
            rest.append(recording)
    subjects = sorted(by_subject, key=lambda subject: -len(covered[subject]))
    return [*(recording for subject in subjects for recording in by_subject[subject]), *rest][:most]
