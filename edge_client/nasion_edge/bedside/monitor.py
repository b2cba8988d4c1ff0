"""The monitor page's server: what each bed shows, and the verdicts that come back."""

import base64
import re
from collections.abc import Sequence
from typing import Any, Literal

from pydantic import ValidationError

from nasion_edge.bedside.bed_state import Bed
from nasion_edge.bedside.observations import State, Window
from nasion_edge.bedside.stay_history import (
    ABSENT,
    REMEMBERED_S,
    STEPS_PER_UV,
    Stay,
    Verdict,
    shown_rows,
)
from nasion_edge.inference.evidence import View, evidence, side_of
from nasion_edge.pages.serve import json_reply, page
from nasion_protos.base.electrodes import positions
from nasion_protos.base.errors import InputError
from nasion_protos.base.web import Reply
from nasion_protos.study.schema import Section

PAGE_S = 10.0
_STALE_S = 1.5
_MOST_INCIDENTS = 200
_BED = re.compile(r"/beds/([0-9]{1,4})(?:/([0-9]{1,9}(?:\.[0-9]+)?))?")


class _Action(Section):
    stay: str
    action: Literal["review", "missed", "new-patient"]
    number: int = -1
    verdict: Verdict | None = None
    start_s: float = 0.0
    end_s: float = 0.0


class Monitor:
    def __init__(self, beds: Sequence[Bed]) -> None:
        self._beds = beds
        self._explained: tuple[View | None, dict[str, Any] | None] = None, None

    def get(self, path: str) -> Reply | None:
        """/beds/N is a bed now, and /beds/N/S is its EEG up to S seconds."""
        if path == "/":
            return page("bedside/page/monitor.html")
        if not ((found := _BED.fullmatch(path)) and int(found[1]) < len(self._beds)):
            return None
        bed, until_s = self._beds[int(found[1])], float(found[2]) if found[2] else None
        summaries = []
        for each in self._beds:
            with each.lock:
                summaries.append(_summary(each))
        with bed.lock:
            shown = _summary(bed) | _detail(bed, until_s)
            view = _view_for_evidence(bed, until_s)
        explained = self._explained
        if explained[0] is not view:  # the page asks more often than windows come
            explained = self._explained = view, _evidence(view) if view else None
        shown["evidence"] = explained[1]
        return json_reply({"beds": summaries, "shown": shown})

    def post(self, path: str, body: bytes) -> Reply | None:
        if not ((found := _BED.fullmatch(path)) and int(found[1]) < len(self._beds)):
            return None
        bed = self._beds[int(found[1])]
        try:
            asked = _Action.model_validate_json(body)
        except ValidationError:
            raise InputError("That request is not understood. Load the page again.") from None
        if asked.action == "review":
            bed.review(asked.stay, lambda stay: stay.review(asked.number, asked.verdict))
        elif asked.action == "missed":
            bed.review(asked.stay, lambda stay: stay.mark_missed(asked.start_s, asked.end_s))
        else:
            bed.require_stay(asked.stay)
            bed.new_patient.set()
        return json_reply({})


def _state(bed: Bed) -> State:
    return State.NO_SIGNAL if bed.overdue_s > _STALE_S else bed.state


def _current(bed: Bed) -> Window | None:
    return bed.stay.latest if _state(bed) in (State.RUNNING, State.POOR_SIGNAL) else None


def _summary(bed: Bed) -> dict[str, Any]:
    current, stay = _current(bed), bed.stay
    alarms = [each for each in stay.incidents if each.confidence is not None and each.is_over]
    return {
        "name": bed.name,
        "stay": stay.id,
        "state": _state(bed).value,
        "problems": bed.problems,
        "probabilities": current.probabilities if current else None,
        "label": _label(current.view) if current else None,
        "alarm": stay.alarm.label if stay.alarm and current else None,
        "alarms": sum(each.confidence is not None for each in stay.incidents),
        "unreviewed": sum(each.verdict is None for each in alarms),
    }


def _detail(bed: Bed, until_s: float | None) -> dict[str, Any]:
    stay, current = bed.stay, _current(bed)
    source, latest = stay.source, stay.latest
    events = latest.view.model.study.events if latest else None
    poor = current.poor_channels if current else ()
    return {
        "source": source and f"{source.stream.name()} on {source.stream.hostname()}",
        "started": stay.started_at and stay.started_at.timestamp(),
        "end_s": stay.end_s,
        "model": latest and latest.model,
        "is_recorded": bed.destinations.recordings is not None,
        "is_logged": bed.destinations.logs is not None,
        "rule": events and events.model_dump(),
        "remembered_s": REMEMBERED_S,
        "trace": [(round(s.end_s, 3), s.probabilities) for s in stay.seconds],
        "eeg": latest and _eeg(stay, latest.view, stay.end_s if until_s is None else until_s),
        "electrodes": [
            {"name": c.label, "place": _place(c.electrode, c.reference), "poor": c.label in poor}
            for c in (source.used_channels if source else ())
        ],
        "incidents": [
            {key: value for key, value in vars(each).items() if key != "view"} | {"number": number}
            for number, each in enumerate(stay.incidents)
            if each.confidence is not None or each.verdict
        ][-_MOST_INCIDENTS:],
    }


def _eeg(stay: Stay, view: View, until_s: float) -> dict[str, Any]:
    signal = view.model.study.signal
    return {
        "rows": [view.layout[row] for row in shown_rows(view)],
        "sides": [side_of(view.layout[row].split("-")) for row in shown_rows(view)],
        "rate_hz": signal.rate_hz,
        "band_hz": signal.band_hz,
        "step_s": signal.step_s,
        "span_s": (until_s - PAGE_S, until_s),
        "steps_per_uv": STEPS_PER_UV,
        "absent": ABSENT,
        "parts": [
            (each.end_s, base64.b64encode(each.samples.tobytes()).decode())
            for each in stay.seconds
            if until_s - PAGE_S < each.end_s < until_s + signal.window_s
        ],
    }


def _view_for_evidence(bed: Bed, until_s: float | None) -> View | None:
    """Of now, or of the alarm that is looked back at."""
    if until_s is None:
        return current.view if (current := _current(bed)) else None
    shown = (e for e in bed.stay.incidents if e.start_s < until_s < e.end_s + PAGE_S and e.view)
    return next((each.view for each in shown), None)


def _evidence(view: View) -> dict[str, Any] | None:
    return evidence([view], label) | {"label": label} if (label := _label(view)) else None


def _label(view: View) -> str | None:
    """The class that matters: that of the alarms, or the second of two."""
    study = view.model.study
    if study.events:
        return study.events.label
    return study.classes[1] if len(study.classes) == 2 else None


def _place(electrode: str | None, reference: str | None) -> list[list[float]]:
    return [positions()[end].tolist() for end in (electrode, reference) if end in positions()]
