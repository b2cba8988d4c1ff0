"""What is remembered of the patient in a bed: their events, and the last minutes of EEG."""

import secrets
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nasion_edge.bedside.observations import Window
from nasion_edge.inference.alarms import Alarm
from nasion_edge.inference.event_texts import event_text
from nasion_edge.inference.evidence import View
from nasion_edge.streams.source import Source
from nasion_protos.base.errors import InputError

REMEMBERED_S = 600.0
STEPS_PER_UV, ABSENT = 10, -32768
MOST_ROWS = 32
_VIEWS_KEPT = 20

Verdict = Literal["confirmed", "rejected", "missed"]


@dataclass(frozen=True)
class StayEvent:
    """An alarm, or an event that a person has marked as missed."""

    start_s: float
    end_s: float
    label: str
    text: str
    """What a recording calls such an event, for the study to know it."""
    confidence: float | None = None
    """None if it was marked."""
    is_over: bool = True
    verdict: Verdict | None = None
    view: View | None = field(default=None, compare=False)
    """The window that set the alarm off."""


@dataclass(frozen=True)
class WindowUpdate:
    """What one window added."""

    end_s: float
    probabilities: dict[str, float] | None
    samples: NDArray[Any]
    """(rows, samples) in 16-bit steps."""


class Stay:
    def __init__(self, source: Source | None, *, keeps_eeg: bool) -> None:
        self.id = secrets.token_hex(4)
        self.source = source
        self.started_at: datetime | None = None
        self.end_s = 0.0
        self.latest: Window | None = None
        self.incidents: list[StayEvent] = []
        self.seconds: deque[WindowUpdate] = deque()
        self._keeps_eeg = keeps_eeg

    @property
    def alarm(self) -> StayEvent | None:
        return None if (number := self._alarm_number()) is None else self.incidents[number]

    def add_window(self, window: Window) -> None:
        before, self.latest = self.latest, window
        self.end_s = max(self.end_s, window.end_s)
        if (number := self._alarm_number()) is not None:
            self.incidents[number] = replace(self.incidents[number], end_s=window.end_s)
        if not self._keeps_eeg:
            return
        if before and _form(before.view) != _form(window.view):
            self.seconds.clear()
        view = window.view
        new_s = window.end_s - self.seconds[-1].end_s if self.seconds else window.duration_s
        count = max(1, round(new_s * view.model.study.signal.rate_hz))
        rows = shown_rows(view)
        steps = np.clip(view.samples[rows, -count:] * STEPS_PER_UV, ABSENT + 1, -ABSENT - 1)
        samples = np.where(view.present[rows, None], steps, ABSENT).astype("<i2")
        self.seconds.append(WindowUpdate(window.end_s, window.probabilities, samples))
        while self.seconds[0].end_s < window.end_s - REMEMBERED_S:
            self.seconds.popleft()

    def add_alarm(self, alarm: Alarm) -> None:
        if self.latest is None:
            return
        start_s, length_s = alarm.span(self.latest.view.model.study.signal.step_s)
        incident = replace(
            self._incident(start_s, start_s + length_s),
            confidence=alarm.confidence,
            is_over=alarm.end_s is not None,
        )
        if (number := self._alarm_number()) is not None:
            self.incidents[number] = replace(incident, view=self.incidents[number].view)
            return
        self.incidents.append(replace(incident, view=self.latest.view))
        with_views = [number for number, each in enumerate(self.incidents) if each.view]
        for number in with_views[:-_VIEWS_KEPT]:
            self.incidents[number] = replace(self.incidents[number], view=None)

    def review(self, number: int, verdict: Verdict | None) -> None:
        """None takes an earlier verdict back."""
        if not 0 <= number < len(self.incidents):
            raise InputError("There is no such event. Load the page again.")
        incident = self.incidents[number]
        if not incident.is_over:
            raise InputError("This alarm is still on. Review it once it has ended.")
        if verdict and (verdict == "missed") != (incident.confidence is None):
            raise InputError(f"This event cannot be {verdict}. Load the page again.")
        self.incidents[number] = replace(incident, verdict=verdict)

    def mark_missed(self, start_s: float, end_s: float) -> None:
        if not 0 <= start_s < min(end_s, self.end_s):
            raise InputError("Choose a start before the end, within this patient's time.")
        marked = self._incident(start_s, min(end_s, self.end_s))
        self.incidents.append(replace(marked, verdict="missed"))

    def take_back_to(self, before: Sequence[StayEvent]) -> None:
        """Restore the verdicts of these incidents. Any later ones get none."""
        for number, incident in enumerate(self.incidents):
            verdict = before[number].verdict if number < len(before) else None
            self.incidents[number] = replace(incident, verdict=verdict)

    def _incident(self, start_s: float, end_s: float) -> StayEvent:
        study = self.latest.view.model.study if self.latest else None
        if not (study and study.events):
            raise InputError("This model detects no events, so none can be marked.")
        return StayEvent(start_s, end_s, study.events.label, event_text(study, study.events.label))

    def _alarm_number(self) -> int | None:
        return next((n for n, each in enumerate(self.incidents) if not each.is_over), None)


def shown_rows(view: View) -> list[int]:
    """Spread evenly over a dense cap."""
    count = len(view.layout)
    return np.linspace(0, count - 1, min(count, MOST_ROWS)).round().astype(int).tolist()


def _form(view: View) -> object:
    return view.layout, view.model.study.signal.rate_hz, view.model.study.classes
