"""Scores over events: SzCORE's, and how soon the alarm goes off."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from nasion.evaluation.runs.store import Tested
from nasion.evaluation.scores.intervals import Draws, mean_of_known, mean_over_subjects, ratio
from nasion_edge.inference.alarms import Alarm, Alarms
from nasion_edge.inference.predictor import Predictions
from nasion_edge.recordings.classes import class_events
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study

_RATE_HZ = 10  # timescoring's own
_DAY_S = 86_400
_COUNTS = ("szcore_events", "detected", "false_alarms", "events", "caught", "early_alarms")


@dataclass(frozen=True)
class EventTally:
    seconds: float
    szcore_events: int
    """After SzCORE has merged near events and split long ones."""
    detected: int
    false_alarms: int
    events: int
    """As labelled."""
    delays_s: tuple[float, ...]
    """For each event during which an alarm went off: from its onset to the first such alarm."""
    early_alarms: int
    """Alarms that went off before an event, and that SzCORE's tolerance credits to it."""

    @property
    def caught(self) -> int:
        return len(self.delays_s)


def alarms_in(recording: Tested, study: Study) -> list[Alarm]:
    """The alarms that `predict` and `live` would raise, each with its end."""
    alarms = Alarms(study)
    unused = np.zeros(len(recording.onsets_s), np.int64)
    changes = alarms.push(Predictions(recording.onsets_s, unused, recording.probabilities))
    return [alarm for alarm in changes + alarms.finish() if alarm.end_s is not None]


def tally_events(recordings: Sequence[Tested], study: Study) -> EventTally:
    """Of one subject."""
    tallies = [_tally(recording, study) for recording in recordings]
    summed = ("seconds", *(name for name in _COUNTS if name != "caught"))
    return EventTally(
        delays_s=tuple(delay for each in tallies for delay in each.delays_s),
        **{name: sum(getattr(each, name) for each in tallies) for name in summed},
    )


def event_draws(seeds: Sequence[Sequence[EventTally]], weights: Floats) -> Draws:
    """Means of the subjects' scores, as in SzCORE. The delay is a median over all events."""

    def table(name: str) -> Floats:
        return np.array([[getattr(each, name) for each in seed] for seed in seeds], np.float64)

    true, hits, false = table("szcore_events"), table("detected"), table("false_alarms")
    scores = {
        "sensitivity": ratio(hits, true),
        "precision": ratio(hits, hits + false),
        "f1": ratio(2 * hits, hits + false + true),
        "false_alarms_per_day": ratio(false * _DAY_S, table("seconds")),
        "caught": ratio(table("caught"), table("events")),
    }
    draws = {name: mean_over_subjects(weights, mean_of_known(v)) for name, v in scores.items()}
    delays_s = mean_of_known(np.array([_median_delays(seed, weights) for seed in seeds]))
    return draws | {"median_delay_s": delays_s}


def event_counts(seeds: Sequence[Sequence[EventTally]]) -> dict[str, float]:
    """Totals over the subjects, averaged over the seeds."""
    return {
        name: sum(getattr(each, name) for seed in seeds for each in seed) / len(seeds)
        for name in _COUNTS
    }


def true_spans(recording: Tested, study: Study) -> list[tuple[float, float]]:
    """The start and end of each event that the study's alarms are for, within the recording."""
    found = class_events(recording.events, study, study.events.label) if study.events else []
    return _within(((each.onset_s, each.duration_s) for each in found), recording.duration_s)


def seconds_recorded(recording: Tested, study: Study) -> float:
    """Without its gaps, in which no alarm can go off."""
    covered_s = len(recording.onsets_s) * study.signal.step_s + study.signal.window_s
    return min(recording.duration_s, covered_s)


def _tally(recording: Tested, study: Study) -> EventTally:
    true, alarms = true_spans(recording, study), alarms_in(recording, study)
    said = _within((alarm.span(study.signal.step_s) for alarm in alarms), recording.duration_s)
    length = round(recording.duration_s * _RATE_HZ)
    scored = EventScoring(Annotation(true, _RATE_HZ, length), Annotation(said, _RATE_HZ, length))

    raised_s = [alarm.raised_s for alarm in alarms]
    during = [[at - start for at in raised_s if start <= at <= end] for start, end in true]
    tolerance_s = EventScoring.Parameters().toleranceStart
    early = [
        alarm
        for alarm in alarms
        if not any(start <= alarm.raised_s <= end for start, end in true)
        and any(alarm.raised_s < start < (alarm.end_s or 0) + tolerance_s for start, _ in true)
    ]
    return EventTally(
        seconds_recorded(recording, study),
        scored.refTrue,
        scored.tp,
        scored.fp,
        len(true),
        tuple(min(delays_s) for delays_s in during if delays_s),
        len(early),
    )


def _within(spans: Iterable[tuple[float, float]], end_s: float) -> list[tuple[float, float]]:
    clipped = ((max(0.0, onset), min(end_s, onset + duration)) for onset, duration in spans)
    return [(start, end) for start, end in clipped if start < end]


def _median_delays(subjects: Sequence[EventTally], weights: Floats) -> Floats:
    delays_s = np.array([delay for each in subjects for delay in each.delays_s])
    owners = np.repeat(np.arange(len(subjects)), [each.caught for each in subjects])
    drawn = (np.repeat(delays_s, counts) for counts in weights[:, owners].astype(np.int64))
    return np.array([np.median(each) if len(each) else np.nan for each in drawn])
