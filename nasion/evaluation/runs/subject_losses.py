"""A trained model's loss on each subject, trained on or left out, for the membership audit."""

import math
from collections.abc import Sequence

import numpy as np

from nasion.evaluation.folds import by_subject
from nasion.evaluation.runs.arms import Run
from nasion.evaluation.runs.store import LEFT_OUT, TRAINED_ON, SubjectLosses
from nasion.simulation.federate import Outcome
from nasion_edge.training.dataset import LabelledRecording, class_counts
from nasion_edge.training.whole_recordings import probabilities_at
from nasion_models.classifier import Classifier, build_classifier
from nasion_models.scores import balanced_loss
from nasion_protos.study.plan import Plan
from nasion_protos.study.schema import Study

_WINDOWS_PER_CLASS = 200


def subject_losses(plan: Plan, run: Run, outcome: Outcome) -> SubjectLosses:
    """Of the shared model, since that is what leaves; a sandwich runs with each site's layers."""
    losses: SubjectLosses = {TRAINED_ON: {}, LEFT_OUT: {}}
    for role, sites in [(TRAINED_ON, run.training), (LEFT_OUT, run.test)]:
        for site, recordings in sites.items():
            weights = outcome.personal[site] if plan.study.sandwich else outcome.weights
            classifier = build_classifier(plan, weights)
            held_out = outcome.held_out[site] if role == TRAINED_ON else ()
            for subject, own in by_subject(recordings).items():
                if subject not in held_out and math.isfinite(
                    loss := _loss(classifier, own, plan.study)
                ):
                    losses[role][str(own[0].path)] = loss
    return losses


def _loss(classifier: Classifier, recordings: Sequence[LabelledRecording], study: Study) -> float:
    """Over evenly spaced windows of each class; NaN if none has a label."""
    strides = np.maximum(1, class_counts(recordings, study) // _WINDOWS_PER_CLASS)
    labels, probabilities = [], []
    for recording in recordings:
        by_class = [np.flatnonzero(recording.labels == c)[::each] for c, each in enumerate(strides)]
        if len(rows := np.sort(np.concatenate(by_class))):
            labels.append(recording.labels[rows].astype(np.int64))
            probabilities.append(probabilities_at(classifier, recording, rows, study))
    if not labels:
        return math.nan
    return balanced_loss(np.concatenate(labels), np.concatenate(probabilities))
