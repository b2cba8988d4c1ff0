"""Running a network over whole recordings from the cache, as `predict` would."""

from collections.abc import Sequence

import numpy as np

from nasion_edge.inference.event_scores import PredictedRecording, count_alarms
from nasion_edge.training.dataset import LabelledRecording, follows
from nasion_models.classifier import Classifier, probabilities_of
from nasion_protos.alarms.counts import AlarmCounts
from nasion_protos.base.arrays import Floats, Ints
from nasion_protos.study.schema import Study


def alarm_counts(
    classifier: Classifier, recordings: Sequence[LabelledRecording], study: Study
) -> AlarmCounts | None:
    assert study.events
    predicted = (
        PredictedRecording(
            study,
            each.duration_s,
            each.events,
            each.features.windows()[0],
            all_probabilities(classifier, each, study),
        )
        for each in recordings
    )
    return count_alarms(predicted, study.events)


def all_probabilities(classifier: Classifier, recording: LabelledRecording, study: Study) -> Floats:
    """(windows, classes), NaN where a window cannot be judged."""
    judged = recording.features.windows()[1]
    result = np.full((len(judged), len(study.classes)), np.nan, np.float32)
    result[judged] = probabilities_at(classifier, recording, np.flatnonzero(judged), study)
    return result


def probabilities_at(
    classifier: Classifier, recording: LabelledRecording, rows: Ints, study: Study
) -> Floats:
    """Of these windows. A network with memory sees all before them."""
    seen = rows
    if classifier.memory is not None:
        seen = np.flatnonzero(recording.features.windows()[1][: rows[-1] + 1])
    parts = recording.features.inputs(seen)
    found = probabilities_of(classifier, parts, follows(recording, seen, study))
    return found[np.searchsorted(seen, rows)]
