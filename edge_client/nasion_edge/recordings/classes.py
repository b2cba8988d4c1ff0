"""From a recording's events to a study's classes."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

import numpy as np

from nasion_edge.recordings.labels.markers import Occurrence, occurrences
from nasion_edge.recordings.recording import PADDING_LABEL, Event, Recording
from nasion_protos.base.arrays import Bools, Floats, Ints
from nasion_protos.base.text import folded
from nasion_protos.study.schema import Span, Study

NO_CLASS = -1
UNREVIEWED, BACKGROUND = "unreviewed", "bckg"
"""In a recording with the first text, only spans of the second are known to be free of events."""
REJECTED = ("rejected", "rejected_*")
"""The texts of an alarm that a reviewer found to be false."""
_NO_EVENT = (BACKGROUND, "background", "none", "no seizure", "no seizures", *REJECTED)
_ROUNDING_S = 1e-6

Interval = tuple[float, float]


def label_windows(events: Sequence[Event], study: Study, onsets_s: Floats) -> Ints:
    """(windows,) -> (windows,): each window's index in `study.classes`, or NO_CLASS.

    A window takes the class at its centre. Event classes come first, then the spans before and
    after events, then the class of unlabelled time. Two claims of one rank cancel each other.
    """
    found = occurrences(events)
    onsets_s = np.asarray(onsets_s, dtype=np.float64)
    centres_s = onsets_s + study.signal.window_s / 2
    by_events, by_spans, by_default = {}, {}, {}
    for index, meaning in enumerate(study.labels.values()):
        if isinstance(meaning, Span):
            by_spans[index] = _within(centres_s, _beside(found, meaning))
        elif not meaning:
            by_default[index] = _within(centres_s, _reviewed(found))
        elif study.signal.cue_s is None:
            by_events[index] = _within(centres_s, _spans(_matching(found, meaning)))
        else:
            by_events[index] = _cued(onsets_s, _matching(found, meaning), study)

    classes = np.full(len(onsets_s), NO_CLASS, dtype=np.int64)
    _claim(classes, by_default)
    _claim(classes, by_spans)
    classes[_within(centres_s, _not_unlabelled(found, study))] = NO_CLASS
    _claim(classes, by_events)
    return classes


def class_events(events: Sequence[Event], study: Study, label: str) -> list[Event]:
    """The true spans of one class, in order, with marker pairs joined and overlaps merged.

    The class of unlabelled time has none.
    """
    found, meaning = occurrences(events), study.labels[label]
    if isinstance(meaning, Span):
        spans = _without(_beside(found, meaning), _not_unlabelled(found, study))
        spans = [(max(0.0, start), end) for start, end in spans if end > 0]
    else:
        spans = _spans(_matching(found, meaning))
    return [Event(start, end - start, label) for start, end in spans]


def unmatched_labels(events: Sequence[Event], study: Study) -> Counter[str]:
    """The event texts that give no class anything, with their counts.

    One that matches a class but has no length says so: "seizure (no duration)".
    """
    found = occurrences(events)
    matched = set(_matching(found, _event_texts(study) + _anchor_texts(study)))
    matched.update(_matching(found, [UNREVIEWED, BACKGROUND, *REJECTED]))
    counts = Counter(each.label for each in found if each not in matched)
    counts.update(f"{each.label} (no {each.lacks})" for each in _lengthless(found, study))
    return counts


def lengthless_labels(events: Sequence[Event], study: Study) -> Counter[str]:
    """The texts of events that match a class, but label nothing for want of a length."""
    return Counter(each.label for each in _lengthless(occurrences(events), study))


def has_text(events: Sequence[Event], texts: Sequence[str]) -> bool:
    return bool(_matching(occurrences(events), texts))


def awaits_review(events: Sequence[Event]) -> bool:
    """Whether nobody has said anything of this recording from the bedside."""
    return {event.label for event in events} - {PADDING_LABEL} == {UNREVIEWED}


def is_partly_reviewed(events: Sequence[Event]) -> bool:
    return any(event.label == UNREVIEWED for event in events) and not awaits_review(events)


def is_marked_free(recording: Recording) -> bool:
    """Whether somebody has vouched for all that counts as background in this recording.

    In an unreviewed one, nothing else does.
    """
    return recording.marked_free or has_text(recording.events, (*_NO_EVENT, UNREVIEWED))


class ReviewedTime:
    """When it is known whether one of the study's events is going on."""

    def __init__(self, events: Sequence[Event], study: Study) -> None:
        found = occurrences(events)
        self._events = _spans(_matching(found, _event_texts(study)))
        self._reviewed, self._in_doubt = _reviewed(found), _not_unlabelled(found, study)

    def includes(self, times_s: Floats) -> Bools:
        is_background = _within(times_s, self._reviewed) & ~_within(times_s, self._in_doubt)
        return _within(times_s, self._events) | is_background


def rejected_windows(events: Sequence[Event], study: Study, onsets_s: Floats) -> Bools:
    """Which windows have their centre in a rejected alarm."""
    rejected = _spans(_matching(occurrences(events), REJECTED))
    return _within(onsets_s + study.signal.window_s / 2, rejected)


def _reviewed(found: Sequence[Occurrence]) -> list[Interval]:
    if _matching(found, [UNREVIEWED]):
        return _spans(_matching(found, [BACKGROUND, *REJECTED]))
    return [(-math.inf, math.inf)]


def _event_texts(study: Study) -> list[str]:
    return [text for texts in study.labels.values() if isinstance(texts, tuple) for text in texts]


def _anchor_texts(study: Study) -> list[str]:
    spans = [span for span in study.labels.values() if isinstance(span, Span)]
    return [text for span in spans for text in span.before + span.after]


def _matching(found: Sequence[Occurrence], texts: Sequence[str]) -> list[Occurrence]:
    # Only * is special: "[" and "?" are common in typed annotations.
    patterns = [folded(text).replace("[", "[[]").replace("?", "[?]") for text in texts]
    present = {text for each in found for text in each.texts}
    wanted = {text for text in present if any(fnmatchcase(text, p) for p in patterns)}
    return [each for each in found if not wanted.isdisjoint(each.texts)]


def _spans(found: Iterable[Occurrence]) -> list[Interval]:
    return _merged((each.start_s, each.end_s) for each in found if not each.lacks)


def _beside(found: Sequence[Occurrence], span: Span) -> list[Interval]:
    useless = "start marker" if span.before else "end marker"
    matching = _matching(found, span.before + span.after)
    anchors = _merged((each.start_s, each.end_s) for each in matching if each.lacks != useless)
    if span.before:
        return _merged((start - span.to_s, start - span.from_s) for start, _ in anchors)
    return _merged((end + span.from_s, end + span.to_s) for _, end in anchors)


def _lengthless(found: Sequence[Occurrence], study: Study) -> list[Occurrence]:
    """Markers of a class, but for those that only repeat a span which the class has."""
    if study.signal.cue_s is not None:
        return []
    lengthless = []
    for texts in study.labels.values():
        matching = _matching(found, texts) if isinstance(texts, tuple) else []
        markers = [each for each in matching if each.lacks]
        widened = [(start - 0.5, end + 0.5) for start, end in _spans(matching)]
        repeats = _within(np.array([each.start_s for each in markers]), widened)
        lengthless += [each for each, repeat in zip(markers, repeats, strict=True) if not repeat]
    return lengthless


def _not_unlabelled(found: Sequence[Occurrence], study: Study) -> list[Interval]:
    """The time that belongs, or may belong, to an event which the study names."""
    times = _spans(_matching(found, _event_texts(study) + _anchor_texts(study)))
    if study.signal.cue_s is not None:
        trial_s = study.signal.cue_s + study.signal.window_s
        cues = _matching(found, _event_texts(study))
        times += [(cue.start_s, cue.start_s + trial_s) for cue in cues]
    # Nobody knows how long a seizure lasted that has one marker, so none of it may be background.
    for marker in _lengthless(found, study):
        is_end = marker.lacks == "start marker"
        times.append((-math.inf, marker.start_s) if is_end else (marker.start_s, math.inf))
    return _merged(times)


def _cued(onsets_s: Floats, cues: Sequence[Occurrence], study: Study) -> Bools:
    chosen = np.zeros(len(onsets_s), dtype=bool)
    for cue in cues:
        if len(onsets_s) and cue.lacks != "start marker":
            misses_s = np.abs(onsets_s - cue.start_s - (study.signal.cue_s or 0))
            nearest = misses_s.argmin()
            chosen[nearest] |= misses_s[nearest] <= study.signal.step_s / 2 + _ROUNDING_S
    return chosen


def _claim(classes: Ints, claims: dict[int, Bools]) -> None:
    count = np.zeros(len(classes), dtype=np.int64)
    for index, claimed in claims.items():
        classes[claimed] = index
        count += claimed
    classes[count > 1] = NO_CLASS


def _within(times_s: Floats, intervals: Iterable[Interval]) -> Bools:
    edges = np.array(_merged(intervals), dtype=np.float64).ravel()
    return np.searchsorted(edges, times_s + _ROUNDING_S, side="right") % 2 == 1


def _merged(intervals: Iterable[Interval]) -> list[Interval]:
    merged: list[Interval] = []
    for start, end in sorted(intervals):
        if merged and start <= merged[-1][1] + _ROUNDING_S:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        elif start <= end:
            merged.append((start, end))
    return merged


def _without(intervals: list[Interval], holes: list[Interval]) -> list[Interval]:
    for hole_start, hole_end in holes:
        sides = (((a, min(b, hole_start)), (max(a, hole_end), b)) for a, b in intervals)
        intervals = [(a, b) for pair in sides for a, b in pair if a < b]
    return intervals
