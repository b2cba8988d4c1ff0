"""A recording's alarms against its labelled events, by SzCORE's rules."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property

import numpy as np

from nasion_edge.inference.alarms import Alarm, alarms_in
from nasion_edge.recordings.classes import ReviewedTime, class_events
from nasion_edge.recordings.recording import Event
from nasion_protos.alarms.counts import AlarmCounts, candidate_rules
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Events, Study

TOLERANCE_BEFORE_S, TOLERANCE_AFTER_S = 30, 60
"""How near an event an alarm may lie without being false."""
_RATE_HZ = 10  # timescoring's own

Interval = tuple[float, float]


@dataclass(frozen=True)
class EventTally:
    seconds: float = 0.0
    szcore_events: int = 0
    """After SzCORE has merged near events and split long ones."""
    detected: int = 0
    false_alarms: int = 0
    """Those less than 90 s apart count once."""
    unmerged_false_alarms: int = 0
    """Each time that one went off."""
    events: int = 0
    """As labelled."""
    delays_s: tuple[float, ...] = ()
    """For each event during which an alarm went off: from its onset to the first such alarm."""
    early_alarms: int = 0
    """Alarms that went off before an event, and that SzCORE's tolerance credits to it."""

    @property
    def caught(self) -> int:
        return len(self.delays_s)

    def __add__(self, other: "EventTally") -> "EventTally":
        return EventTally(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


@dataclass(frozen=True)
class PredictedRecording:
    """What a detector said of one labelled recording."""

    study: Study
    duration_s: float
    events: tuple[Event, ...]
    onsets_s: Floats
    probabilities: Floats
    """(windows, classes), NaN where a window cannot be judged."""

    @cached_property
    def true_spans(self) -> list[Interval]:
        """The start and end of each event that the study's alarms are for."""
        rule = self.study.events
        found = class_events(self.events, self.study, rule.label) if rule else []
        return _clipped(((each.onset_s, each.duration_s) for each in found), self.duration_s)

    @cached_property
    def seconds(self) -> float:
        """Without its gaps, in which no alarm can go off, and the time that nobody reviewed."""
        signal = self.study.signal
        covered_s = min(self.duration_s, len(self.onsets_s) * signal.step_s + signal.window_s)
        known = self._reviewed.includes(self.onsets_s + signal.window_s / 2)
        return covered_s * float(known.mean()) if len(known) else 0.0

    @cached_property
    def _reviewed(self) -> ReviewedTime:
        return ReviewedTime(self.events, self.study)

    def alarms(self, rule: Events) -> list[Alarm]:
        """Those that `predict` and `live` would raise, each with its end."""
        study = self.study.model_copy(update={"events": rule})
        return alarms_in(study, self.onsets_s, self.probabilities)

    def tally(self, rule: Events) -> EventTally:
        return self._tally(self.alarms(rule))

    def tallies(self, rules: Sequence[Events]) -> list[EventTally]:
        tally = cache(self._tally)  # many rules raise the same alarms
        return [tally(tuple(self.alarms(rule))) for rule in rules]

    def _tally(self, alarms: Sequence[Alarm]) -> EventTally:
        true = self.true_spans
        if not (true or alarms):
            return EventTally(self.seconds)
        said = self._judgeable(alarms)
        raised_s = [alarm.raised_s for alarm in alarms]
        during = [[at - start for at in raised_s if start <= at <= end] for start, end in true]
        return EventTally(
            self.seconds,
            *_szcore_counts(true, said, self.duration_s),
            len(_far_from(true, said)),
            len(true),
            tuple(min(delays_s) for delays_s in during if delays_s),
            sum(_is_early(alarm, true) for alarm in alarms),
        )

    def mistakes(self, rule: Events) -> list[Event]:
        """Each false alarm, unmerged, and each missed event, in order of time."""
        true, alarms = self.true_spans, self.alarms(rule)
        missed = [(a, b) for a, b in true if not any(a <= each.raised_s <= b for each in alarms)]
        kinds = {"false alarm": _far_from(true, self._judgeable(alarms)), "missed": missed}
        found = [Event(a, b - a, kind) for kind, spans in kinds.items() for a, b in spans]
        return sorted(found, key=lambda each: each.onset_s)

    def _judgeable(self, alarms: Sequence[Alarm]) -> list[Interval]:
        spans = [alarm.span(self.study.signal.step_s) for alarm in alarms]
        # Nobody knows whether an alarm is false if it lies wholly in unreviewed time.
        moments_s = [
            (s, a.raised_s, s + length / 2) for a, (s, length) in zip(alarms, spans, strict=True)
        ]
        known = self._reviewed.includes(np.reshape(moments_s, (-1, 3)))
        return _clipped(
            (s for s, keep in zip(spans, known, strict=True) if keep.any()), self.duration_s
        )


def tally_rules(
    recordings: Iterable[PredictedRecording], rules: Sequence[Events]
) -> list[EventTally]:
    """One total for each rule. Only one recording is needed at a time."""
    totals = [EventTally()] * len(rules)
    for recording in recordings:
        totals = [total + own for total, own in zip(totals, recording.tallies(rules), strict=True)]
    return totals


def count_alarms(recordings: Iterable[PredictedRecording], rule: Events) -> AlarmCounts | None:
    """For the rules that calibration chooses from. None without any reviewed time."""
    totals = tally_rules(recordings, candidate_rules(rule))
    if not totals[0].seconds:
        return None
    return AlarmCounts(
        seconds=round(totals[0].seconds, 3),
        events=totals[0].events,
        caught=tuple(each.caught for each in totals),
        false_alarms=tuple(each.false_alarms for each in totals),
        delays_s=tuple(round(sum(each.delays_s), 1) for each in totals),
        squared_delays=tuple(round(sum(d * d for d in each.delays_s), 1) for each in totals),
    )


def _szcore_counts(
    true: list[Interval], said: list[Interval], duration_s: float
) -> tuple[int, int, int]:
    """Its events, those of them that were detected, and its false alarms."""
    from timescoring.annotations import Annotation
    from timescoring.scoring import EventScoring

    length = round(duration_s * _RATE_HZ)
    scored = EventScoring(Annotation(true, _RATE_HZ, length), Annotation(said, _RATE_HZ, length))
    return scored.refTrue, scored.tp, scored.fp


def _far_from(true: Sequence[Interval], said: Sequence[Interval]) -> list[Interval]:
    near = [(start - TOLERANCE_BEFORE_S, end + TOLERANCE_AFTER_S) for start, end in true]
    return [(start, end) for start, end in said if not any(a < end and start < b for a, b in near)]


def _is_early(alarm: Alarm, true: Sequence[Interval]) -> bool:
    reach_s = (alarm.end_s or 0) + TOLERANCE_BEFORE_S
    is_during = any(start <= alarm.raised_s <= end for start, end in true)
    return not is_during and any(alarm.raised_s < start < reach_s for start, _ in true)


def _clipped(spans: Iterable[Interval], end_s: float) -> list[Interval]:
    """Onsets and durations -> starts and ends within the recording."""
    clipped = ((max(0.0, onset), min(end_s, onset + duration)) for onset, duration in spans)
    return [(start, end) for start, end in clipped if start < end]
