"""`nasion score` and `nasion tune`: a finished model on a labelled folder. Needs no torch."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import median
from typing import Any

import numpy as np

from nasion.console import Progress
from nasion_edge.inference.event_scores import EventTally, PredictedRecording, count_alarms
from nasion_edge.inference.model import Model
from nasion_edge.inference.predictor import joined, predict_recording
from nasion_edge.recordings.archive.folder import Archive, Entry
from nasion_edge.recordings.classes import (
    awaits_review,
    class_events,
    is_marked_free,
    is_partly_reviewed,
    label_windows,
    unmatched_labels,
)
from nasion_models import scores
from nasion_protos.alarms.calibration import DAY_S, calibrate
from nasion_protos.alarms.wording import count_interval, share_interval
from nasion_protos.base.arrays import Floats, Ints
from nasion_protos.base.errors import InputError
from nasion_protos.base.validation import validated
from nasion_protos.study.plan import Calibration
from nasion_protos.study.schema import Events, Study

log = logging.getLogger(__name__)

SCORE_FORMAT = 1


@dataclass
class _Totals:
    tally: EventTally = field(default_factory=EventTally)
    labels: list[Ints] = field(default_factory=list)
    probabilities: list[Floats] = field(default_factory=list)
    unjudged: int = 0


def score(model: Model, archive: Archive, progress: Progress) -> dict[str, Any]:
    """Over the whole folder, and for each subject, with the alarms that `predict` would raise."""
    study, everyone = model.study, _Totals()
    subjects: dict[str, _Totals] = {}
    skipped = {str(each.path): each.reason for each in archive.skipped}
    mistakes: list[dict[str, Any]] = []
    for entry, found in _predicted(model, archive, skipped, progress):
        whose = {"subject": entry.subject, "file": str(entry.recording.path)}
        mistakes += (
            {"kind": each.label, **whose, "onset_s": each.onset_s, "duration_s": each.duration_s}
            for each in (found.mistakes(study.events) if study.events else ())
        )
        labels = label_windows(found.events, study, found.onsets_s)
        judged = ~np.isnan(found.probabilities[:, 0])
        tally = found.tally(study.events) if study.events else EventTally()
        for totals in (everyone, subjects.setdefault(entry.subject, _Totals())):
            totals.tally += tally
            totals.labels.append(labels[judged & (labels >= 0)])
            totals.probabilities.append(found.probabilities[judged & (labels >= 0)])
            totals.unjudged += int((~judged).sum())
    if not any(map(len, everyone.labels)):
        raise InputError(
            f"{archive.folder}: no usable window has a label of this model's classes "
            f"({', '.join(study.classes)}). `nasion inspect` on the folder says why."
        )
    return {
        "format": SCORE_FORMAT,
        "model": model.version,
        "alarm_rule": study.events and study.events.model_dump(mode="json"),
        **_scores(everyone, study),
        "subjects": {name: _scores(own, study) for name, own in sorted(subjects.items())},
        "mistakes": mistakes,
        "skipped": skipped,
    }


def tune(model: Model, archive: Archive, per_day: float | None, progress: Progress) -> Calibration:
    """The alarm rule for a budget on this folder's EEG. The weights stay as they are."""
    own = model.card.study.events
    if own is None:
        raise InputError("This model raises no alarms: its study has no [events]. Give a detector.")
    if not (budget := own.false_alarms_per_day if per_day is None else per_day):
        raise InputError("Give a budget above 0, as in --false-alarms-per-day 2.")
    settings = own.model_dump() | {"false_alarms_per_day": budget}
    if model.study.privacy.epsilon:  # what is known of the rule is for a model without noise
        settings["expected_per_day"] = 0
    rule = validated(Events, settings, "--false-alarms-per-day")
    counts = count_alarms((found for _, found in _predicted(model, archive, {}, progress)), rule)
    if counts is None:
        raise InputError(f"{archive.folder}: no usable, reviewed EEG. `nasion inspect` says why.")
    return calibrate(counts, rule).model_copy(update={"is_local": True})


def _predicted(
    model: Model, archive: Archive, skipped: dict[str, str], progress: Progress
) -> Iterator[tuple[Entry, PredictedRecording]]:
    """A recording that cannot be used is named, and added to `skipped`."""
    study = model.study
    for each in archive.skipped:
        log.warning("skipped %s: %s", each.path, each.reason)
    for note in archive.notes:
        log.warning("%s", note)
    _require_labels(archive, study)
    partly = [e for e in archive.entries if is_partly_reviewed(e.recording.events)]
    if partly and study.events:
        log.warning(
            "Only the reviewed time of %s and %d other recordings counts. If that is mostly their "
            "alarms, it shows far more false alarms a day than the whole would.",
            partly[0].recording.path,
            len(partly) - 1,
        )
    for done, entry in enumerate(archive.entries, start=1):
        recording = entry.recording
        try:
            if awaits_review(recording.events):
                raise InputError("nobody has reviewed it yet")
            found = joined(predict_recording(model, recording), len(study.classes))
            if np.isnan(found.probabilities).all():
                raise InputError("no usable window. See `nasion inspect`.")
        except (InputError, OSError) as error:
            skipped[str(recording.path)] = reason = str(error).removeprefix(f"{recording.path}: ")
            log.warning("skipped %s: %s", recording.path, reason)
        else:
            described = recording.duration_s, recording.events
            yield entry, PredictedRecording(study, *described, found.onsets_s, found.probabilities)
        progress("recordings", done, len(archive.entries))


def _require_labels(archive: Archive, study: Study) -> None:
    """As in training, a folder without any event counts as free of them only if it says so."""
    recordings = [e.recording for e in archive.entries if not awaits_review(e.recording.events)]
    rule = study.events
    if rule is None or any(class_events(each.events, study, rule.label) for each in recordings):
        return
    for each in recordings:
        if not is_marked_free(each):
            texts = ", ".join(f'"{text}"' for text in [*unmatched_labels(each.events, study)][:5])
            raise InputError(
                f"{archive.folder}: no recording has a {rule.label}, and nothing says that "
                f"{each.path} is free of them{texts and f' (its events are {texts})'}. Label its "
                'events, or give it a row in labels.csv with the label "none".'
            )


def _scores(totals: _Totals, study: Study) -> dict[str, Any]:
    labels, probabilities = np.concatenate(totals.labels), np.concatenate(totals.probabilities)
    counts = np.bincount(labels, minlength=len(study.classes))
    classes = int(np.count_nonzero(counts))
    found: dict[str, Any] = {
        "windows": dict(zip(study.classes, counts.tolist(), strict=True)),
        "unjudged_hours": totals.unjudged * study.signal.step_s / 3600,
        **dict.fromkeys(("auroc", "balanced_accuracy", "chance_balanced_accuracy")),
    }
    if classes >= 2:
        found["auroc"] = scores.auroc(labels, probabilities)
        found["balanced_accuracy"] = scores.balanced_accuracy(labels, probabilities)
        found["chance_balanced_accuracy"] = 1 / classes
    return (_event_scores(totals.tally) if study.events else {}) | found


def _event_scores(tally: EventTally) -> dict[str, Any]:
    days = tally.seconds / DAY_S
    return {
        "events": tally.events,
        "caught": tally.caught,
        "caught_interval": [*share_interval(tally.caught, tally.events)] if tally.events else None,
        "false_alarms": tally.false_alarms,
        "unmerged_false_alarms": tally.unmerged_false_alarms,
        "hours": 24 * days,
        "false_alarms_per_day": tally.false_alarms / days if days else None,
        "false_alarms_per_day_interval": (
            [end / days for end in count_interval(tally.false_alarms)] if days else None
        ),
        "median_delay_s": median(tally.delays_s) if tally.delays_s else None,
    }
