"""What `live` and `site run` print about their beds: lines for a person, or JSON."""

import json
from dataclasses import fields

from nasion.console import printable
from nasion_edge.bedside.observations import Patient, State, Update, Window
from nasion_edge.inference.alarms import Alarm
from nasion_protos.base.systemd import writes_to_journal

_BAR_WIDTH = 20
_MOST_POOR_NAMED = 4


class Terminal:
    def __init__(self, beds: int, *, as_json: bool) -> None:
        self._names_beds, self._as_json = beds > 1, as_json
        # The journal is read by others, and has no use for a line per second.
        self._is_journal = writes_to_journal()
        self._models: dict[str, str] = {}

    def announce(self, address: str) -> None:
        if self._as_json and not self._is_journal:
            _print(json.dumps({"type": "monitor", "address": address}))
        elif not self._is_journal:
            _print(f"The monitor page is at {address}")

    def show(self, bed: str, update: Update) -> None:
        if self._as_json:
            _print(json.dumps({"type": type(update).__name__.lower(), "bed": bed} | _keys(update)))
        else:
            for line in self._lines(bed, update):
                _print(printable(f"{bed}  {line}" if self._names_beds else line))

    def _lines(self, bed: str, update: Update) -> list[str]:
        """Times are the ends of windows: when the result is known."""
        if isinstance(update, State):
            return [f"-- {update.value} --"]
        if isinstance(update, Patient):
            return [f"-- new patient: {update.reason} --"]
        if isinstance(update, Alarm):
            return [_alarm_line(update)]
        if not isinstance(update, Window):
            return []  # a problem is logged
        lines = [f"-- model: {update.model} --"] * (self._models.get(bed) != update.model)
        self._models[bed] = update.model
        return lines if self._is_journal else [*lines, _window_line(update)]


def _print(line: str) -> None:
    print(f"{line}\n", end="", flush=True)  # in one piece, since two threads print


def _keys(update: Update) -> dict[str, object]:
    if isinstance(update, State):
        return {"state": update.value}
    return {each.name: getattr(update, each.name) for each in fields(update) if each.repr}


def _alarm_line(alarm: Alarm) -> str:
    if alarm.end_s is None:
        return f"{alarm.raised_s:8.1f} s  ALARM: {alarm.label} since {alarm.onset_s:.1f} s"
    return f"{alarm.end_s:8.1f} s  alarm over, after {alarm.end_s - alarm.onset_s:.1f} s"


def _window_line(window: Window) -> str:
    parts = ["n/a"]
    if window.probabilities:
        parts = [f"{name} {value:.2f}" for name, value in window.probabilities.items()]
        *others, last = window.probabilities.values()
        parts += [("#" * round(_BAR_WIDTH * last)).ljust(_BAR_WIDTH)] * (len(others) == 1)
    if poor := window.poor_channels:
        named = ", ".join(poor) if len(poor) <= _MOST_POOR_NAMED else f"{len(poor)} channels"
        parts.append(f"poor: {named}")
    return f"{window.end_s:8.1f} s  {'  '.join(parts)}".rstrip()
