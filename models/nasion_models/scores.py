"""How well probabilities match labels. Classes count equally, however rare they are."""

import numpy as np

from nasion_protos.base.arrays import Floats, Ints


def auroc(labels: Ints, probabilities: Floats) -> float:
    """One class against the rest, averaged over the classes present. Needs two of them."""
    areas = []
    for label in np.unique(labels):
        scores = probabilities[:, label]
        own, others = scores[labels == label], np.sort(scores[labels != label])
        below = np.searchsorted(others, own, "left") + np.searchsorted(others, own, "right")
        areas.append(below.mean() / (2 * len(others)))
    return float(np.mean(areas))


def balanced_accuracy(labels: Ints, probabilities: Floats) -> float:
    return _mean_over_classes(labels, (probabilities.argmax(axis=1) == labels).astype(float))


def balanced_loss(labels: Ints, probabilities: Floats) -> float:
    """Cross-entropy."""
    given = probabilities[np.arange(len(labels)), labels].astype(float)
    return _mean_over_classes(labels, -np.log(np.clip(given, 1e-7, 1)))


def _mean_over_classes(labels: Ints, values: Floats) -> float:
    return float(np.mean([values[labels == label].mean() for label in np.unique(labels)]))
