"""The figure to beat: logistic regression on each feature's mean over the channels."""

import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from nasion_edge.training.dataset import LabelledRecording, class_counts
from nasion_protos.base.arrays import Floats, Ints, Tensors
from nasion_protos.study.plan import POSITIONS
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import seeded

_WINDOWS_PER_CLASS = 20_000


def fit_logistic(recordings: Sequence[LabelledRecording], study: Study) -> Pipeline:
    """Classes weigh equally, as they do for the networks. A very common one is sampled."""
    # NO_CLASS is -1, and so takes the last chance, which is 0.
    chances = np.append(_WINDOWS_PER_CLASS / np.maximum(class_counts(recordings, study), 1), 0)
    rng = seeded(study.seed, "logistic")
    features, labels = [], []
    for recording in recordings:
        rows = np.flatnonzero(rng.random(len(recording.labels)) < chances[recording.labels])
        features += _features(recording, rows)
        labels.append(recording.labels[rows])
    model = make_pipeline(
        SimpleImputer(keep_empty_features=True),
        StandardScaler(),
        LogisticRegression(class_weight="balanced", max_iter=500),
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.fit(np.concatenate(features), np.concatenate(labels))


def logistic_probabilities(model: Pipeline, recording: LabelledRecording, study: Study) -> Floats:
    """(windows, classes), NaN where a window cannot be judged."""
    judged = recording.features.windows()[1]
    rows = np.flatnonzero(judged)
    result = np.zeros((len(judged), len(study.classes)), np.float32)
    found = [model.predict_proba(part) for part in _features(recording, rows)]
    result[np.ix_(rows, model.classes_)] = np.concatenate(found)
    result[~judged] = np.nan
    return result


def channel_means(inputs: Tensors) -> Floats:
    """Inputs of shape (windows, any channel axes, columns) -> (windows, all their columns)."""
    means = []
    for name in sorted(inputs.keys() - {POSITIONS}):
        values = inputs[name].astype(np.float64)
        if name == "samples":  # a waveform's mean says nothing, so its power stands for it
            values = np.log(values.var(axis=-1, keepdims=True) + 1e-12)
        values = values.reshape(len(values), -1, values.shape[-1])
        known = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            means.append(values.sum(axis=1, where=known) / known.sum(axis=1))
    return np.concatenate(means, axis=1)


def _features(recording: LabelledRecording, rows: Ints) -> list[Floats]:
    return [channel_means(part) for part in recording.features.inputs(rows)]
