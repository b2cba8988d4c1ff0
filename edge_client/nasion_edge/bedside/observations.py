"""What watching a stream reports."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TypeAlias

from nasion_edge.inference.alarms import Alarm
from nasion_edge.inference.evidence import View
from nasion_edge.streams.source import Source


class State(StrEnum):
    WAITING = "waiting"
    WARMING_UP = "warming up"
    RUNNING = "running"
    POOR_SIGNAL = "poor signal"
    NO_SIGNAL = "no signal"


@dataclass(frozen=True)
class Window:
    onset_s: float
    duration_s: float
    timestamp: float
    """Of its last sample, on this machine's LSL clock."""
    probabilities: dict[str, float] | None
    """None if the window cannot be judged."""
    poor_channels: tuple[str, ...]
    model: str
    view: View = field(repr=False, compare=False)

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s


@dataclass(frozen=True)
class Patient:
    """All that follows is another person's, and times start again from 0."""

    reason: str
    source: Source | None = field(repr=False, compare=False)
    """None until their stream is found."""


@dataclass(frozen=True)
class Problem:
    """Why there are no results. None once it is over."""

    text: str | None


Update: TypeAlias = State | Window | Alarm | Patient | Problem
"""An alarm comes as it goes off, and again as it ends."""
