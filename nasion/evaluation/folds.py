"""Dealing whole subjects into folds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nasion.evaluation.design import Folds
from nasion_edge.recordings.classes import NO_CLASS
from nasion_edge.training.dataset import LabelledRecording
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import seeded

Sites = Mapping[str, Sequence[LabelledRecording]]
Person = tuple[str, str]
"""A site and a subject: one name at two sites is two people."""


@dataclass(frozen=True)
class Fold:
    """Both sides hold only the sites that have a labelled window there."""

    training: Sites
    test: Sites


def deal_folds(sites: Sites, folds: Folds, seed: int) -> list[Fold]:
    """Every subject with a labelled window is tested in exactly one fold."""
    people = _in_dealing_order(sites, seed)
    if folds == "sites":
        if len(sites) < 2:
            raise InputError("--folds sites needs two sites or more. Add --site NAME=FOLDER.")
        groups = [[person for person in people if person[0] == site] for site in sorted(sites)]
    elif len(people) < 2:
        raise InputError(
            "There is only one subject, and an evaluation tests on other subjects than it trains "
            "on. Give each subject a folder, or name them with --subject-pattern."
        )
    elif folds == "loso":
        groups = [[person] for person in sorted(people)]
    elif folds > len(people):
        raise InputError(
            f"--folds {folds}: there are only {len(people)} subjects. Give fewer folds, or loso."
        )
    else:
        groups = [people[number::folds] for number in range(folds)]
    return [_fold(sites, set(group)) for group in groups]


def with_fewer_labels(sites: Sites, share: float, seed: int) -> Sites:
    """Each subject keeps the labels of one unbroken run of each class's windows.

    Windows overlap, so a random share of them would still cover most of the time.
    """
    fewer: dict[str, list[LabelledRecording]] = {site: [] for site in sites}
    for site, recordings in sites.items():
        for subject, own in by_subject(recordings).items():
            rng = seeded(seed, "labels", site, subject)
            labels = np.concatenate([each.labels for each in own])
            kept = np.full_like(labels, NO_CLASS)
            for label in classes_in(own):
                rows = np.flatnonzero(labels == label)
                count = math.ceil(share * len(rows) - 1e-9)
                kept[rows[rng.integers(len(rows) - count + 1) :][:count]] = label
            parts = np.split(kept, np.cumsum([len(each.labels) for each in own])[:-1])
            fewer[site] += [replace(r, labels=part) for r, part in zip(own, parts, strict=True)]
    return fewer


def with_known_trials(fold: Fold, count: int, study: Study) -> Fold:
    """Each test subject's first `count` labelled windows of each class move to training.

    Neither they nor the windows that overlap them are tested.
    """
    training = {site: [*own] for site, own in fold.training.items()}
    test: dict[str, list[LabelledRecording]] = {}
    reach = 2 * math.ceil(study.signal.window_s / study.signal.step_s - 1e-9) - 1
    for site, recordings in fold.test.items():
        test[site] = []
        for own in by_subject(recordings).values():
            lacking = dict.fromkeys(classes_in(own), count)
            for recording in own:
                known = np.zeros(len(recording.labels), bool)
                for label in lacking:
                    rows = np.flatnonzero(recording.labels == label)[: lacking[label]]
                    known[rows], lacking[label] = True, lacking[label] - len(rows)
                near = np.convolve(known, np.ones(reach))[reach // 2 :][: len(known)] > 0
                test[site].append(
                    replace(recording, labels=np.where(near, NO_CLASS, recording.labels))
                )
                if known.any():
                    labels = np.where(known, recording.labels, NO_CLASS)
                    training.setdefault(site, []).append(replace(recording, labels=labels))
            if not classes_in(test[site][-len(own) :]):
                raise InputError(
                    f"--known-trials {count}: a subject at {site} has no window left to be tested "
                    "on. Give fewer."
                )
    return Fold(training, test)


def by_subject(recordings: Sequence[LabelledRecording]) -> dict[str, list[LabelledRecording]]:
    subjects: dict[str, list[LabelledRecording]] = {}
    for recording in recordings:
        subjects.setdefault(recording.subject, []).append(recording)
    return dict(sorted(subjects.items()))


def classes_in(recordings: Sequence[LabelledRecording]) -> list[int]:
    found = {label for each in recordings for label in np.unique(each.labels).tolist()}
    return sorted(label for label in found if label >= 0)


def _in_dealing_order(sites: Sites, seed: int) -> list[Person]:
    """Site by site, and alike subjects together, so that dealing in turn spreads both evenly."""
    ranked = [
        (site, classes, seeded(seed, "folds", site, subject).random(), subject)
        for site, recordings in sites.items()
        for subject, own in by_subject(recordings).items()
        if (classes := classes_in(own))
    ]
    return [(site, subject) for site, _, _, subject in sorted(ranked)]


def _fold(sites: Sites, tested: set[Person]) -> Fold:
    def side(is_test: bool) -> Sites:
        chosen = {
            site: [each for each in sites[site] if ((site, each.subject) in tested) == is_test]
            for site in sorted(sites)
        }
        return {site: recordings for site, recordings in chosen.items() if classes_in(recordings)}

    return Fold(side(False), side(True))
