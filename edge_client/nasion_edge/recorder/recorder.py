"""Recording an LSL stream and its markers into a site's data folder."""

import logging
import math
import re
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from nasion_edge.recorder.file_rotation import RotatingFiles
from nasion_edge.recorder.quota import NoRoom, Quota, Storage
from nasion_edge.recordings.options import NO_OPTIONS, ReadOptions
from nasion_edge.streams.finding import StoppedWaiting, only_match, wait_for_streams
from nasion_edge.streams.inlet import Chunk, EegInlet
from nasion_edge.streams.markers import MarkerInlet, Pairing, RecentStamps
from nasion_edge.streams.receiver import StreamLost
from nasion_edge.streams.selector import Selector, parse_selector
from nasion_edge.streams.source import eeg_source
from nasion_protos.base.errors import InputError, NasionError

log = logging.getLogger(__name__)

_POLL_S = 0.1
_NO_SIGNAL_AFTER_S = 3.0
_LATE_MARKERS_S = 0.3
_SUBJECT = re.compile(r"[^\W_]([\w.-]{0,62}[\w-])?")
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class RecordedFiles:
    path: Path
    """The first of the files."""
    files: int
    duration_s: float
    channels: int
    events: int
    gaps: int


def record_stream(
    data: Path,
    stream: str,
    subject: str,
    *,
    markers_name: str | None = None,
    site_options: ReadOptions = NO_OPTIONS,
    stream_options: ReadOptions = NO_OPTIONS,
    storage: Storage | None = None,
    duration_s: float = math.inf,
    wait_s: float,
    stop: threading.Event,
) -> RecordedFiles:
    """Record into `data`/`subject` until the stream ends, `stop` is set, or `duration_s` is full.

    Without `markers_name`, markers come from NAME-markers if there is such a stream.
    `stream_options` apply to this stream alone, over the `site_options` that also apply to files.
    """
    if not _SUBJECT.fullmatch(subject) or _WINDOWS_DEVICES.fullmatch(subject):
        raise InputError(
            f'"{subject}" cannot name a subject\'s folder. Use up to 64 letters, digits, "-", "_" '
            'and ".", starting with a letter or digit, such as "p017".'
        )
    if not data.is_dir():
        raise InputError(f"{data}: the site's data folder is missing. Create or mount it.")
    options = ReadOptions(
        channels=site_options.channels | stream_options.channels,
        unit=stream_options.unit or site_options.unit,
    )
    selector = parse_selector(stream)
    named = [parse_selector(markers_name)] if markers_name else []
    try:
        seen = wait_for_streams([selector, *named], wait_s, stop)
    except StoppedWaiting:
        raise NasionError(f'Stopped before "{stream}" appeared. Nothing was saved.') from None
    source = eeg_source(only_match(selector, seen), options)
    [of_markers] = named or [Selector({"name": f"{source.stream.name()}-markers"}, selector.bed)]
    rotation = RotatingFiles(Quota(data, storage or Storage()), subject, source, site_options)

    with ExitStack() as stack:
        stack.callback(rotation.cut)
        markers = None
        if any(map(of_markers.matches, seen)):
            # Before the EEG, because a replay starts as soon as its EEG has a consumer.
            markers = stack.enter_context(closing(MarkerInlet(only_match(of_markers, seen))))
        else:
            log.warning("No markers are recorded, so no labels. Name their stream with --markers.")
        inlet = stack.enter_context(closing(EegInlet(source, keep_up=False)))
        log.info("Recording %s. Ctrl-C ends the recording.", source.where)
        take = _Take(rotation, source.rate_hz, markers)
        try:
            for chunks in _until_over(inlet, duration_s, stop):
                take.add(chunks)
        except NoRoom as error:
            raise NoRoom(f"{error} {take.samples / source.rate_hz:.0f} s were saved.") from None
        if not take.samples:
            raise NasionError(f"{source.where} sent no samples. Start the amplifier, and retry.")
        take.finish()
    seconds, channels = take.samples / source.rate_hz, len(source.used_channels)
    return RecordedFiles(
        rotation.file_spans[0].path,
        len(rotation.file_spans),
        seconds,
        channels,
        take.events,
        take.gaps,
    )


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
    """Puts samples and markers on one time axis."""

    def __init__(
        self, rotation: RotatingFiles, rate_hz: float, markers: MarkerInlet | None
    ) -> None:
        self._rotation, self._markers = rotation, markers
        self._recent = RecentStamps(rate_hz)
        self._pairing = Pairing()
        self._early: deque[tuple[float, str]] = deque()
        self._outside = 0
        self._markers_missed = False
        self.samples = self.events = self.gaps = 0

    def add(self, chunks: list[Chunk]) -> None:
        for chunk in chunks:
            self._recent.add(chunk.stamps, chunk.start_s)
            self._rotation.write(chunk.samples, chunk.start_s, after_gap=chunk.after_gap)
            self.gaps += chunk.after_gap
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
        for event in self._rotation.under_way:
            self._count(is_inside=bool(self._rotation.file_spans[-1].part_of(event)))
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
            self._count(is_inside=self._rotation.annotate(event))
        self._rotation.under_way = self._pairing.finish(math.inf)

    def _count(self, *, is_inside: bool) -> None:
        self.events += is_inside
        self._outside += not is_inside
