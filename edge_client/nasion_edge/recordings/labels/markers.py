"""Start and end markers, joined into the spans that they mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from nasion_edge.recordings.recording import Event
from nasion_protos.base.text import folded

_INSTANT_S = 0.05  # many formats give a marker the length of one sample
_MARKER_S = 1.0  # and some review programs give it a second
_STARTS = ("start", "starts", "started", "begin", "begins", "beginning", "onset", "on")
_ENDS = ("end", "ends", "ended", "stop", "stops", "stopped", "offset", "off")
_WORD = "|".join(_STARTS + _ENDS)
_FORMS = (
    re.compile(rf"(?P<what>.*?[^\W_])[\W_]+(?P<word>{_WORD})\W*"),
    re.compile(rf"(?P<word>{_WORD})[\W_]+(?:of[ _])?(?P<what>.+?)\W*"),
)


@dataclass(frozen=True)
class Occurrence:
    """An event, or two markers that make one."""

    start_s: float
    end_s: float
    label: str
    texts: tuple[str, ...]
    """The folded texts that it goes by: "seizure start" is also "seizure"."""
    lacks: Literal["duration", "end marker", "start marker"] | None = None


def occurrences(events: Sequence[Event]) -> list[Occurrence]:
    """The events in order of time, each end marker joined to the latest start of its name."""
    found: list[Occurrence] = []
    waiting: dict[str, int] = {}
    parsed = {label: _parse(label) for label in {event.label for event in events}}
    # Where one span ends as the next starts, the end goes first.
    in_order = sorted(set(events), key=lambda e: (e.onset_s, parsed[e.label][1] != "end", e.label))
    for event in in_order:
        what, edge = parsed[event.label]
        start_s, end_s = event.onset_s, event.onset_s + event.duration_s
        texts = (folded(event.label), what)
        is_marker = event.duration_s <= (_MARKER_S if edge else _INSTANT_S)
        if edge == "end" and what in waiting:
            index = waiting.pop(what)
            first = found[index]
            found[index] = Occurrence(first.start_s, start_s, first.label, first.texts)
        elif edge == "end" and is_marker:
            found.append(Occurrence(start_s, start_s, event.label, texts, "start marker"))
        elif edge == "end":
            found.append(Occurrence(start_s, end_s, event.label, texts[:1]))
        elif is_marker:
            if edge or what not in waiting or found[waiting[what]].lacks != "end marker":
                waiting[what] = len(found)
            lacks: Literal["end marker", "duration"] = "end marker" if edge else "duration"
            found.append(Occurrence(start_s, start_s, event.label, texts, lacks))
        else:
            waiting.pop(what, None)  # an end marker after this span is not an earlier start's
            if edge:
                waiting[what] = len(found)
            found.append(Occurrence(start_s, end_s, event.label, texts))
    return found


def _parse(label: str) -> tuple[str, str | None]:
    """What a label is about, and whether it marks the "start" or the "end" of that."""
    text = folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label[:200]))
    for form in _FORMS:
        if found := form.fullmatch(text):
            return found["what"], "start" if found["word"] in _STARTS else "end"
    return folded(label).rstrip(".!"), None
