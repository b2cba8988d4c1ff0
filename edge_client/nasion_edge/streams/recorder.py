"""Recording an LSL stream and its markers into a site's data folder."""

import itertools
import logging
import math
import os
import re
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from nasion_edge.recordings.options import NO_OPTIONS, ReadOptions, options_for
from nasion_edge.recordings.recording import Event
from nasion_edge.streams.bdf_writer import BdfWriter
from nasion_edge.streams.finding import StoppedWaiting, only_match, wait_for_names
from nasion_edge.streams.inlet import Chunk, EegInlet
from nasion_edge.streams.markers import MarkerInlet, Pairing, RecentStamps
from nasion_edge.streams.receiver import StreamLost
from nasion_edge.streams.source import eeg_source, portable_labels
from nasion_edge.units import overriding_scale
from nasion_protos.errors import InputError, NasionError

log = logging.getLogger(__name__)

_POLL_S = 0.1
_NO_SIGNAL_AFTER_S = 3.0
_LATE_MARKERS_S = 0.3
_SUBJECT = re.compile(r"[^\W_]([\w.-]{0,62}[\w-])?")
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Recorded:
    path: Path
    duration_s: float
    channels: int
    events: int
    gaps: int


def record_stream(
    data: Path,
    stream_name: str,
    subject: str,
    *,
    markers_name: str | None = None,
    site_options: ReadOptions = NO_OPTIONS,
    stream_options: ReadOptions = NO_OPTIONS,
    duration_s: float = math.inf,
    wait_s: float,
    stop: threading.Event,
) -> Recorded:
    """Record into `data`/`subject` until the stream ends, `stop` is set, or `duration_s` is full.

    Without `markers_name`, markers come from `stream_name`-markers if there is such a stream.
    `stream_options` apply to this stream alone, over the `site_options` that also apply to files.
    """
    if not _SUBJECT.fullmatch(subject) or _WINDOWS_DEVICES.fullmatch(subject):
        raise InputError(
            f'"{subject}" cannot name a subject\'s folder. Use up to 64 letters, digits, "-", "_" '
            'and ".", starting with a letter or digit, such as "p017".'
        )
    if not data.is_dir():
        raise InputError(f"{data}: the site's data folder is missing. Create or mount it.")
    # The file will be read with these, so it is written such that they give the right answer.
    file_options = options_for(data, site_options)
    options = ReadOptions(
        channels=site_options.channels | stream_options.channels,
        unit=stream_options.unit or site_options.unit,
    )
    try:
        seen = wait_for_names([stream_name, *filter(None, [markers_name])], wait_s, stop)
    except StoppedWaiting:
        raise NasionError(f'Stopped before "{stream_name}" appeared. Nothing was saved.') from None
    source = eeg_source(only_match(stream_name, seen), options)
    markers_name = markers_name or f"{stream_name}-markers"
    labels = portable_labels(source.used_channels, file_options.channels)
    unit_uv = overriding_scale(file_options.unit or "uV")

    with ExitStack() as stack:
        file, path = stack.enter_context(_new_recording(data / subject))
        markers = None
        if any(stream.name() == markers_name for stream in seen):
            # Before the EEG, because a replay starts as soon as its EEG has a consumer.
            markers = stack.enter_context(closing(MarkerInlet(only_match(markers_name, seen))))
        else:
            log.warning("No markers are recorded, so no labels. Name their stream with --markers.")
        inlet = stack.enter_context(closing(EegInlet(source, keep_up=False)))
        log.info('Recording "%s". Ctrl-C ends the recording.', stream_name)
        take = _Take(BdfWriter(file, labels, source.rate_hz, unit_uv), source.rate_hz, markers)
        for chunks in _until_over(inlet, duration_s, stop):
            take.add(chunks)
        if not take.samples:
            raise NasionError(f"{source.where} sent no samples. Start the amplifier, and retry.")
        take.finish()
    return Recorded(path, take.samples / source.rate_hz, len(labels), take.events, take.gaps)


def _until_over(inlet: EegInlet, duration_s: float, stop: threading.Event) -> Iterator[list[Chunk]]:
    """Time without signal counts towards the duration, so that a recording always ends."""
    rate_hz = inlet.source.rate_hz
    remaining, heard_at, warned = duration_s * rate_hz, time.monotonic(), False
    with suppress(StreamLost):
        while remaining >= 0.5:
            stopping = stop.is_set()  # one more read takes what arrived before the signal
            chunks = []
            for chunk in inlet.read(_POLL_S):
                if remaining >= 0.5:
                    chunks.append(chunk.first(remaining))
                    remaining -= len(chunks[-1].stamps)
            yield chunks
            silent_s = time.monotonic() - heard_at
            if chunks:
                heard_at, warned = time.monotonic(), False
            elif silent_s > _NO_SIGNAL_AFTER_S:
                if not warned:
                    log.warning("No signal from %s. Still waiting.", inlet.source.where)
                warned, stopping = True, stopping or silent_s * rate_hz >= remaining
            if stopping:
                return


class _Take:
    """Puts samples and markers on the file's time axis."""

    def __init__(self, writer: BdfWriter, rate_hz: float, markers: MarkerInlet | None) -> None:
        self._writer, self._rate_hz, self._markers = writer, rate_hz, markers
        self._recent = RecentStamps(rate_hz)
        self._pairing = Pairing()
        self._early: deque[tuple[float, str]] = deque()
        self._outside = 0
        self._markers_missed = False
        self.samples = self.events = self.gaps = 0

    def add(self, chunks: list[Chunk]) -> None:
        for chunk in chunks:
            if chunk.after_gap:
                self._writer.skip_to(chunk.start_s)
                self.gaps += 1
            self._recent.add(chunk.stamps, self._writer.end_s)
            self._writer.write(chunk.samples)
            self.samples += len(chunk.stamps)
        if self._markers:
            self._early += self._markers.read()
            self._warn_of_lost_markers(self._markers.lost_at if chunks else None)
        while self._early and self._recent.has_reached(self._early[0][0]):
            self._place(*self._early.popleft())

    def finish(self) -> None:
        if self._markers:
            time.sleep(_LATE_MARKERS_S)  # they come by another connection
            self._early += self._markers.read()
        for stamp, text in self._early:
            self._place(stamp, text)
        for event in self._pairing.finish(self._writer.end_s):
            self._annotate(event)
        self._writer.finish()
        if self._outside:
            log.warning(
                "Events left out because they lie outside the recording: %d.", self._outside
            )

    def _warn_of_lost_markers(self, lost_at: float | None) -> None:
        # Not at once: a program that publishes both streams closes one just before the other.
        if lost_at and not self._markers_missed and time.monotonic() > lost_at + 1:
            self._markers_missed = True
            log.warning("The marker stream has ended. From here on, nothing is labelled.")

    def _place(self, stamp: float, text: str) -> None:
        for event in self._pairing.push(self._recent.time_of(stamp), text):
            self._annotate(event)

    def _annotate(self, event: Event) -> None:
        end_s = self._writer.end_s
        onset_s, until_s = max(event.onset_s, 0.0), min(event.onset_s + event.duration_s, end_s)
        if onset_s > until_s + 1e-6 or (event.duration_s and onset_s >= until_s):
            self._outside += 1
            return
        self._writer.annotate(Event(onset_s, max(0.0, until_s - onset_s), event.label))
        self.events += 1


@contextmanager
def _new_recording(folder: Path) -> Iterator[tuple[BinaryIO, Path]]:
    """A hidden file, which takes the next free number once whole. A date could identify."""
    is_new = not folder.exists()
    folder.mkdir(exist_ok=True)
    for number in itertools.count(1):
        path = folder / f"{folder.name}_{number:03}.bdf"
        partial = folder / f".{path.name}.partial"
        with suppress(FileExistsError):
            partial.touch(exist_ok=False)
            if not path.exists():
                break
            partial.unlink()
    try:
        with partial.open("wb") as file:
            yield file, path
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        if partial.stat().st_size:
            log.warning("What was recorded is in %s. Rename it to *.bdf to use it.", partial)
        else:
            partial.unlink()
            if is_new:
                with suppress(OSError):
                    folder.rmdir()
        raise
