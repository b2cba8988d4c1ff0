"""Showing what `nasion live --json` reports, and judging it against what the patient had."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nasion.demo.hospitals import Patient, Seizure

_BAR_WIDTH = 30
_SHOW_EVERY_S = 4


@dataclass(frozen=True)
class Verdict:
    delay_s: float | None
    """From the seizure's onset to the alarm; None if it was missed."""
    false_alarms: int

    def __str__(self) -> str:
        others = f"False alarms: {self.false_alarms}."
        if self.delay_s is None:
            return f"The model missed the seizure. {others}"
        return f"Caught the seizure {self.delay_s:.0f} s after its onset. {others}"


def judge(raised_s: list[float], seizure: Seizure) -> Verdict:
    """Only an alarm that goes off during the seizure catches it."""
    onset_s, duration_s = seizure
    delays_s = [time_s - onset_s for time_s in raised_s if 0 < time_s - onset_s <= duration_s]
    return Verdict(min(delays_s, default=None), len(raised_s) - len(delays_s))


def monitor_address(output: Path) -> str | None:
    return next((line["address"] for line in _lines(output) if line["type"] == "monitor"), None)


def _lines(output: Path, first: int = 0) -> list[dict[str, Any]]:
    *whole, _ = output.read_bytes().split(b"\n")
    return [*map(json.loads, whole[first:])]


class Screen:
    """Follows the file into which `live` prints."""

    def __init__(self, output: Path, patient: Patient, say: Callable[[str], None]) -> None:
        self._output, self._say = output, say
        self._truth = [*(("seizure", *each) for each in patient.seizures), *patient.disturbances]
        self._shown = 0
        self.reached_s = 0.0
        self.raised_s: list[float] = []

    def refresh(self) -> None:
        for update in _lines(self._output, self._shown):
            self._shown += 1
            if update["type"] == "window":
                self._show_window(update["onset_s"] + update["duration_s"], update["probabilities"])
            elif update["type"] == "alarm" and update["end_s"] is None:
                self.raised_s.append(update["raised_s"])
                self._say(f"  {update['raised_s']:5.0f} s  >>> ALARM: seizure <<<")
            elif update["type"] == "alarm":
                self._say(f"  {update['end_s']:5.0f} s  alarm over")

    def _show_window(self, end_s: float, probabilities: dict[str, float] | None) -> None:
        self.reached_s = end_s
        if round(end_s) % _SHOW_EVERY_S:
            return
        truth = "".join(what for what, at_s, for_s in self._truth if at_s < end_s <= at_s + for_s)
        if probabilities is None:
            shown = " n/a".ljust(_BAR_WIDTH + 5)
        else:
            bar = "#" * round(_BAR_WIDTH * probabilities["seizure"])
            shown = f"{probabilities['seizure']:.2f} {bar:.<{_BAR_WIDTH}}"
        self._say(f"  {end_s:5.0f} s  {shown}  {truth}".rstrip())
