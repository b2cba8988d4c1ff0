"""Reading EEG from an LSL stream: microvolts, local timestamps, and where the gaps are."""

import logging
import time
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np
import pylsl

from nasion_edge.channels.channel import Channel
from nasion_edge.channels.channel_names import may_be_eeg
from nasion_edge.channels.units import implausible_amplitude
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.streams.finding import find_stream
from nasion_edge.streams.receiver import Receiver, StreamLost
from nasion_edge.streams.source import Source, buffer_s_at, read_source
from nasion_edge.streams.timeline import GAP_ALLOWANCE_S, Timeline
from nasion_protos.base.arrays import Floats

log = logging.getLogger(__name__)

_BEHIND_S = 10.0
_GLANCE_S = 2.0
_GLANCE_PATIENCE_S = 5.0


@dataclass(frozen=True)
class Chunk:
    """Consecutive samples of the used channels: (channels, samples), in microvolts."""

    samples: Floats
    stamps: Floats
    """On this machine's LSL clock."""
    start_s: float
    """Seconds since the inlet's first sample, gaps included."""
    after_gap: bool

    def first(self, count: float) -> "Chunk":
        kept = round(min(count, len(self.stamps)))
        return replace(self, samples=self.samples[:, :kept], stamps=self.stamps[:kept])


class EegInlet:
    """With `keep_up`, a reader that has fallen behind skips to the present."""

    def __init__(self, source: Source, *, keep_up: bool) -> None:
        self.source = source
        self._keep_up = keep_up
        self._rows = [index for index, channel in enumerate(source.channels) if channel.used]
        self._scales = np.array([[source.scales[row]] for row in self._rows], float)
        allowance_s = 0.5 / source.rate_hz if source.replay_speed else GAP_ALLOWANCE_S
        self._timeline = Timeline(source.rate_hz, allowance_s=allowance_s)
        self._unchecked: Floats | None = np.empty((len(self._rows), 0))
        for note in source.notes:
            log.warning("%s: %s", source.where, note)
        self._receiver = Receiver(source.stream, buffer_s=buffer_s_at(source.replay_speed or 1))
        self.clock_offset_s = self._receiver.clock_offset_s()

    def read(self, timeout_s: float, wanted: int = 1) -> list[Chunk]:
        """All that has arrived, split at its gaps. Raises StreamLost after the last sample."""
        values, raw_stamps = self._receiver.take(timeout_s, wanted)
        if not len(raw_stamps):
            return []
        offset_s = self.clock_offset_s = self._receiver.clock_offset_s()
        if self._keep_up and self._is_behind(raw_stamps, offset_s):
            skipped_s = len(raw_stamps) / self.source.rate_hz
            log.warning("%s: fell behind, and skipped %.0f s.", self.source.where, skipped_s)
            self._timeline.skip(raw_stamps)
            return []
        samples = values.T[self._rows] * self._scales
        self._check_amplitude(samples)
        return [
            Chunk(samples[:, s.part], raw_stamps[s.part] + offset_s, s.start_s, s.after_gap)
            for s in self._timeline.split(raw_stamps)
        ]

    def close(self) -> None:
        self._receiver.close()

    def _is_behind(self, raw_stamps: Floats, offset_s: float) -> bool:
        # A backlog alone is not enough: a fast replay is ahead of the clock, and must lose nothing.
        backlog_s = len(raw_stamps) / self.source.rate_hz
        return backlog_s > _BEHIND_S and pylsl.local_clock() - raw_stamps[0] - offset_s > _BEHIND_S

    def _check_amplitude(self, samples: Floats) -> None:
        if self._unchecked is None:
            return
        rate_hz = self.source.rate_hz
        self._unchecked = np.concatenate([self._unchecked, samples], axis=1)
        if self._unchecked.shape[1] >= _GLANCE_S * rate_hz:
            read_as = float(np.median(self._scales))
            if note := implausible_amplitude(self._unchecked, rate_hz, read_as=read_as):
                log.warning("%s: %s", self.source.where, note)
            self._unchecked = None


@dataclass(frozen=True)
class StreamDescription:
    name: str
    rate_hz: float
    channels: tuple[Channel, ...]
    sd_uv: tuple[float | None, ...]
    """Of each channel; None if it is not a voltage, or sent no finite sample."""
    notes: tuple[str, ...]


def describe_stream(name: str, options: ReadOptions, timeout_s: float) -> StreamDescription:
    """A stream's metadata, and its amplitudes over about two seconds."""
    source = read_source(find_stream(name, timeout_s), options)
    values, stamps = _glance(source)
    scales = np.array([scale or np.nan for scale in source.scales])
    samples = values.T * scales[:, None]
    notes = list(source.notes)
    eeg = [at for at, channel in enumerate(source.channels) if channel.used] or [
        at
        for at, channel in enumerate(source.channels)
        if may_be_eeg(channel) and source.scales[at]
    ]
    if not len(stamps):
        notes.append(f"No sample came within {_GLANCE_PATIENCE_S:g} s. Start the amplifier.")
    elif eeg:
        read_as = float(np.median(scales[eeg]))
        notes += filter(
            None, [implausible_amplitude(samples[eeg], source.rate_hz, read_as=read_as)]
        )
    if len(stamps) > source.rate_hz and stamps[-1] > stamps[0]:
        measured_hz = (len(stamps) - 1) / (stamps[-1] - stamps[0])
        if abs(measured_hz / source.rate_hz - 1) > 0.1:
            notes.append(f"By its timestamps it runs at {measured_hz:.0f} Hz, not the stated rate.")
    finite = (row[np.abs(row) < 1e100] for row in samples)
    sd_uv = tuple(float(row.std()) if len(row) else None for row in finite)
    return StreamDescription(
        source.stream.name(), source.rate_hz, source.channels, sd_uv, tuple(notes)
    )


def _glance(source: Source) -> tuple[Floats, Floats]:
    values, stamps = np.empty((0, len(source.channels))), np.empty(0)
    with closing(Receiver(source.stream)) as receiver, suppress(StreamLost):
        deadline = time.monotonic() + _GLANCE_PATIENCE_S
        while len(stamps) < _GLANCE_S * source.rate_hz and time.monotonic() < deadline:
            more_values, more_stamps = receiver.take(0.1)
            values, stamps = np.concatenate([values, more_values]), np.append(stamps, more_stamps)
    return values, stamps
