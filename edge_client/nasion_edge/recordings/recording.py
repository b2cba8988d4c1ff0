"""What every file format is read into."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from nasion_edge.channels.channel import Channel
from nasion_protos.base.arrays import Floats

PADDING_LABEL = "BAD_ACQ_SKIP"
"""Marks the repeated values that fill up a record. MNE knows the name."""


@dataclass(frozen=True)
class Event:
    onset_s: float
    duration_s: float
    label: str


def without_channels(events: Iterable[Event]) -> tuple[Event, ...]:
    """EDF+ ties an event to a channel as "seizure@@F7". One on several channels counts once."""
    plain, tied = [], []
    for event in events:
        text, mark, _ = event.label.partition("@@")
        if mark and text.strip():
            tied.append(Event(event.onset_s, event.duration_s, text.strip()))
        else:
            plain.append(event)
    known = set(plain)
    return (*plain, *(event for event in joined_across_channels(tied) if event not in known))


def joined_across_channels(events: Iterable[Event]) -> tuple[Event, ...]:
    """Events of one text that overlap become one, in order of time."""
    joined: list[Event] = []
    latest: dict[str, int] = {}
    for event in sorted(dict.fromkeys(events), key=lambda each: each.onset_s):
        before = joined[latest[event.label]] if event.label in latest else None
        if before and event.onset_s < before.onset_s + before.duration_s - 1e-6:
            length_s = max(before.duration_s, event.onset_s + event.duration_s - before.onset_s)
            joined[latest[event.label]] = Event(before.onset_s, round(length_s, 9), event.label)
        else:
            latest[event.label] = len(joined)
            joined.append(event)
    return tuple(joined)


@dataclass(frozen=True)
class Block:
    """Consecutive samples of the used channels: (channels, samples), in microvolts."""

    samples: Floats
    start_s: float
    after_gap: bool = False


Excerpt = Callable[[float, float], Iterator[Block]]
"""(from_s, to_s) -> blocks that cover the samples of that time, and may reach a frame beyond it."""


@dataclass(frozen=True)
class Recording:
    path: Path
    files: tuple[Path, ...]
    """Every file that holds its header or samples."""
    channels: tuple[Channel, ...]
    rate_hz: float
    duration_s: float
    """From the first sample to the last, gaps included."""
    events: tuple[Event, ...]
    blocks: Callable[[], Iterator[Block]]
    """Reads the samples from the start, a few megabytes at a time."""
    notes: tuple[str, ...] = ()
    """Oddities that the user should hear of."""
    sd_uv: Callable[[], tuple[float | None, ...]] = tuple
    """Reads every sample for each channel's standard deviation; None if it is not a voltage."""
    started_at: datetime | None = None
    """The first sample's time by the recorder's own clock, with no time zone."""
    marked_free: bool = False
    """Whether a label file speaks of it and lists no event, as a row that says "none" does."""
    excerpts: Callable[[], Excerpt] | None = None
    """Opens a file for reading at any time."""
    gaps_s: float = 0.0
    opening: str = ""
    """A digest of its first seconds, which every copy of it shares."""

    @property
    def used_channels(self) -> tuple[Channel, ...]:
        return tuple(channel for channel in self.channels if channel.used)
