"""Events as LSL markers. A marker is an instant, so an event that lasts is a pair of them."""

import time
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any

import numpy as np
import pylsl

from nasion_edge.recordings.recording import Event
from nasion_edge.signal.stage import Stage
from nasion_edge.streams.receiver import Receiver, StreamLost
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

_START, _END = "_start", "_end"
_REMEMBERED_S = 120.0


def markers_of(events: Iterable[Event]) -> list[tuple[float, str]]:
    """(time_s, text) in order of time. An end comes before a start at the same instant."""
    markers = []
    for event in sorted(events, key=lambda event: event.onset_s):
        if event.duration_s > 0:
            markers.append((event.onset_s, event.label + _START))
            markers.append((event.onset_s + event.duration_s, event.label + _END))
        else:
            markers.append((event.onset_s, event.label))
    return sorted(markers, key=lambda marker: marker[0])


class MarkerInlet:
    def __init__(self, stream: pylsl.StreamInfo) -> None:
        self._name = stream.name()
        if stream.nominal_srate() and stream.channel_format() != pylsl.cf_string:
            raise InputError(
                f'stream "{self._name}": it is a sampled signal, not markers. '
                "Name a stream of texts or codes with --markers."
            )
        self._receiver = Receiver(stream)
        self.lost_at: float | None = None
        """When the stream was found to have ended, on the monotonic clock."""

    def read(self) -> list[tuple[float, str]]:
        """(timestamp on this machine's LSL clock, text) of the markers that have arrived."""
        try:
            values, stamps = self._receiver.take(0.0)
        except StreamLost:
            self.lost_at = self.lost_at or time.monotonic()
            return []
        stamps = stamps + self._receiver.clock_offset_s()
        markers = zip(stamps.tolist(), map(_as_text, values[:, 0]), strict=True)
        return [(stamp, text) for stamp, text in markers if text]

    def close(self) -> None:
        self._receiver.close()


class RecentStamps:
    """Where the latest samples lie in a recording, so that a marker lands on its own sample.

    An amplifier's true rate is never quite its nominal one, so elapsed time would drift.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._chunks: deque[tuple[Floats, float]] = deque()

    def add(self, stamps: Floats, start_s: float) -> None:
        self._chunks.append((stamps, start_s))
        while len(self._chunks) > 1 and self._chunks[1][1] < start_s - _REMEMBERED_S:
            self._chunks.popleft()

    def has_reached(self, stamp: float) -> bool:
        return bool(self._chunks) and self._chunks[-1][0][-1] >= stamp

    def time_of(self, stamp: float) -> float:
        """Seconds into the recording, which may lie before its start or after its end."""
        earlier = (chunk for chunk in reversed(self._chunks) if chunk[0][0] <= stamp + 1e-6)
        stamps, start_s = next(earlier, self._chunks[0])
        nearest = int(np.abs(stamps - stamp).argmin())
        return round(start_s + nearest / self._rate_hz + float(stamp - stamps[nearest]), 6)


def _as_text(value: Any) -> str:
    """A marker's value, be it bytes or a trigger code, as text."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return f"{value:.15g}"


class Pairing(Stage[[float, str], list[Event]]):
    """Turns markers, in order of time, back into events."""

    def __init__(self) -> None:
        self._open: dict[str, deque[Event]] = defaultdict(deque)

    def push(self, time_s: float, text: str) -> list[Event]:
        """The events that this marker completes."""
        label, _, edge = text.rpartition("_")
        edge, key = f"_{edge.casefold()}", label.casefold()
        if label and edge == _START:
            self._open[key].append(Event(time_s, 0.0, label))
            return []
        if label and edge == _END:
            if key not in self._open:
                # It began before the recording did, which must not make it background.
                self._open[key].append(Event(0.0, 0.0, label))
            if self._open[key]:
                return [_ended(self._open[key].popleft(), time_s)]
        return [Event(time_s, 0.0, text)]

    def finish(self, end_s: float) -> list[Event]:
        """The events still under way, which last to the end."""
        return [_ended(event, end_s) for events in self._open.values() for event in events]


def _ended(event: Event, end_s: float) -> Event:
    return Event(event.onset_s, max(0.0, end_s - event.onset_s), event.label)
