"""Scores over windows, for any weighting of the subjects.

Each subject's windows are tallied once, so that a resample costs a matrix product.
"""

from collections.abc import Sequence

import numpy as np

from nasion.evaluation.runs.store import TestedRecording
from nasion.evaluation.scores.intervals import Draws, mean_of_known, mean_over_subjects, ratio
from nasion_protos.base.arrays import Floats, Ints

Windows = tuple[Ints, Floats]
"""One subject's labels (windows,) and probabilities (windows, classes)."""

_CONFIDENCE_BINS = 10


def labelled_windows(recordings: Sequence[TestedRecording]) -> Windows:
    labels = np.concatenate([each.labels for each in recordings]).astype(np.int64)
    probabilities = np.concatenate([each.probabilities for each in recordings])
    return labels[labels >= 0], probabilities[labels >= 0].astype(np.float64)


def subject_scores(seeds: Sequence[Sequence[Windows]]) -> dict[str, Floats]:
    """Per metric, (subjects,): each subject's own score, averaged over the seeds."""
    once = np.ones((1, 1))
    found = [[pooled_scores([subject], once) for subject in subjects] for subjects in seeds]
    return {
        metric: mean_of_known(np.array([[each[metric][0] for each in seed] for seed in found]))
        for metric in found[0][0]
    }


def window_draws(seeds: Sequence[Sequence[Windows]], weights: Floats, *, pool: bool) -> Draws:
    """The mean of the subjects' scores, or with `pool` the score of all their windows."""
    if not pool:
        return {m: mean_over_subjects(weights, v) for m, v in subject_scores(seeds).items()}
    found = [pooled_scores(subjects, weights) for subjects in seeds]
    return {metric: np.mean([each[metric] for each in found], axis=0) for metric in found[0]}


def mean_score(tested: Sequence[TestedRecording], metric: str) -> float:
    """One seed's score per subject, averaged within each site and then over the sites."""
    sites: dict[str, dict[str, list[TestedRecording]]] = {}
    for each in tested:
        sites.setdefault(each.site, {}).setdefault(each.subject, []).append(each)
    windows = [[labelled_windows(own) for own in site.values()] for site in sites.values()]
    return float(np.mean([mean_of_known(subject_scores([site])[metric]) for site in windows]))


def pooled_scores(subjects: Sequence[Windows], weights: Floats) -> Draws:
    """Of all windows together, with a subject's counted as often as `weights` (draws, subjects).

    AUROC, balanced accuracy and kappa are NaN where only one class is present.
    """
    confusion = np.tensordot(weights, [confusion_of(each) for each in subjects], 1)
    true, said, hits = confusion.sum(2), confusion.sum(1), np.diagonal(confusion, 0, 1, 2)
    total = true.sum(1)
    accuracy = hits.sum(1) / total
    by_luck = (true * said).sum(1) / total**2
    two_classes = np.where((true > 0).sum(1) >= 2, 1, np.nan)
    wins = np.stack([((weights @ each) * weights).sum(1) for each in _wins(subjects)], axis=1)
    gaps = weights @ np.array([_overconfidence(each) for each in subjects])
    return {
        "auroc": mean_of_known(ratio(wins, true * (total[:, None] - true)), 1),
        "balanced_accuracy": two_classes * mean_of_known(ratio(hits, true), 1),
        "accuracy": accuracy,
        "f1": mean_of_known(ratio(2 * hits, true + said), 1),
        "kappa": two_classes * ratio(accuracy - by_luck, 1 - by_luck),
        "calibration_error": np.abs(gaps).sum(1) / total,
        "brier": weights @ np.array([_squared_error(each) for each in subjects]) / total,
    }


def confusion_of(windows: Windows) -> Ints:
    """(true class, likeliest class) counts."""
    labels, probabilities = windows
    classes = probabilities.shape[1]
    cells = labels * classes + probabilities.argmax(axis=1)
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def _wins(subjects: Sequence[Windows]) -> Floats:
    """[c, i, j]: how often i's windows of class c outscore j's other windows; ties count half."""
    labels, probabilities = (np.concatenate(part) for part in zip(*subjects, strict=True))
    owners = np.repeat(np.arange(len(subjects)), [len(each[0]) for each in subjects])
    wins = np.zeros((probabilities.shape[1], len(subjects), len(subjects)))
    for label in np.unique(labels):
        own, whose = probabilities[labels == label, label], owners[labels == label]
        for rival, (their_labels, theirs) in enumerate(subjects):
            others = np.sort(theirs[their_labels != label, label])
            below = np.searchsorted(others, own, "left") + np.searchsorted(others, own, "right")
            wins[label, :, rival] = np.bincount(whose, below / 2, len(subjects))
    return wins


def _overconfidence(windows: Windows) -> Floats:
    """Per bin of confidence: the hits that the probabilities promise, less the real ones."""
    labels, probabilities = windows
    confidence = probabilities.max(axis=1)
    bins = np.digitize(confidence, np.linspace(0, 1, _CONFIDENCE_BINS + 1)[1:-1])
    excess = confidence - (probabilities.argmax(axis=1) == labels)
    return np.bincount(bins, excess, _CONFIDENCE_BINS).astype(np.float64)


def _squared_error(windows: Windows) -> float:
    """Halved, which for two classes is the usual Brier score's sum."""
    labels, probabilities = windows
    return float(np.square(probabilities - np.eye(probabilities.shape[1])[labels]).sum() / 2)
