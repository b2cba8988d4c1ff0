"""One subject's stream, as numbered files that each end after so many minutes."""

import itertools
import math
import re
import time
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from nasion_edge.channels.units import overriding_scale
from nasion_edge.recorder.bdf_writer import BdfWriter
from nasion_edge.recorder.quota import Quota
from nasion_edge.recordings.archive.in_progress import lock_of
from nasion_edge.recordings.options import ReadOptions, options_for
from nasion_edge.recordings.recording import Event
from nasion_edge.streams.source import Source, portable_labels
from nasion_protos.base.arrays import Floats
from nasion_protos.base.files import make_private_folder

_LINGER_S = 0.5  # for the markers of a full file's last samples, which come by another connection


@dataclass
class FileSpan:
    """One file's place on the stream's time axis. Padding at a gap makes the two axes differ."""

    path: Path
    end_s: float
    stretches: list[tuple[float, float]] = field(default_factory=list)
    """Where each starts in the stream, and in the file."""

    def part_of(self, event: Event) -> Event | None:
        """The part of an event that lies in this file, in the file's time."""
        onset_s = max(event.onset_s, self.stretches[0][0])
        until_s = min(event.onset_s + event.duration_s, self.end_s)
        if onset_s > until_s + 1e-6 or (event.duration_s and onset_s >= until_s):
            return None
        first_s = self._in_file(onset_s)
        return Event(first_s, max(0.0, self._in_file(until_s) - first_s), event.label)

    def _in_file(self, time_s: float) -> float:
        place = max(0, bisect_right(self.stretches, (time_s, math.inf)) - 1)
        in_stream_s, in_file_s = self.stretches[place]
        return round(in_file_s + time_s - in_stream_s, 6)


@dataclass
class _Open:
    file_span: FileSpan
    writer: BdfWriter
    lock: FileLock
    full_at: float | None = None


class RotatingFiles:
    """`marks` are texts at the start of every file. No file is made before there are samples."""

    def __init__(
        self,
        quota: Quota,
        subject: str,
        source: Source,
        site_options: ReadOptions,
        marks: Sequence[str] = (),
    ) -> None:
        # The files will be read with these, so they are written such that they give the truth.
        options = options_for(quota.data, site_options)
        self._labels = portable_labels(source.used_channels, options.channels)
        self._unit_uv = overriding_scale(options.unit or "uV")
        self._quota, self._folder, self._rate_hz = quota, quota.data / subject, source.rate_hz
        self._marks = [Event(0.0, 0.0, text) for text in marks]
        self._most_samples = round(60 * quota.storage.file_minutes) * max(1, round(source.rate_hz))
        self._open: list[_Open] = []
        self.file_spans: list[FileSpan] = []
        self.under_way: Sequence[Event] = ()
        """Events that have begun, with no end."""

    def write(self, samples: Floats, start_s: float, *, after_gap: bool) -> None:
        while samples.shape[1]:
            current = self._current(start_s, after_gap)
            part, samples = self._split(samples, current.writer)
            self._quota.claim(current.writer.bytes_for(part.shape[1]))
            current.file_span.end_s = start_s = start_s + part.shape[1] / self._rate_hz
            current.writer.pinned = self._pins(current.file_span)
            current.writer.write(part)
            after_gap = False
        while self._open and time.monotonic() > (self._open[0].full_at or math.inf) + _LINGER_S:
            self._finish(self._open.pop(0))

    def annotate(self, event: Event) -> bool:
        """Whether any of it lies in a file that is still open."""
        parts = [(each, part) for each in self._open if (part := each.file_span.part_of(event))]
        for each, part in parts if event.duration_s else parts[-1:]:
            each.writer.annotate(part)
        return bool(parts)

    def cut(self) -> None:
        """End the files. Further samples start another."""
        try:
            if self._open:
                self._finish(self._open.pop(0))
        finally:
            if self._open:
                self.cut()

    def _split(self, samples: Floats, writer: BdfWriter) -> tuple[Floats, Floats]:
        room = max(1, self._most_samples - writer.samples)
        return samples[:, :room], samples[:, room:]

    def _current(self, start_s: float, after_gap: bool) -> _Open:
        if self._open and self._open[-1].writer.samples < self._most_samples:
            file_span, writer = self._open[-1].file_span, self._open[-1].writer
            if after_gap or start_s - file_span.end_s > 0.5 / self._rate_hz:
                in_stream_s, in_file_s = file_span.stretches[-1]
                writer.skip_to(in_file_s + start_s - in_stream_s)
                file_span.stretches.append((start_s, writer.end_s))
            return self._open[-1]
        for full in self._open[-1:]:
            full.full_at = time.monotonic()
        self._quota.recount()
        path, lock = _next_file(self._folder)
        self.file_spans.append(file_span := FileSpan(path, start_s, [(start_s, 0.0)]))
        writer = BdfWriter(path, self._labels, self._rate_hz, self._unit_uv)
        self._open.append(_Open(file_span, writer, lock))
        return self._open[-1]

    def _pins(self, file_span: FileSpan) -> list[Event]:
        begun = filter(None, map(file_span.part_of, self.under_way))
        return self._marks + [Event(each.onset_s, 0.0, f"{each.label}_start") for each in begun]

    def _finish(self, each: _Open) -> None:
        try:
            for event in filter(None, map(each.file_span.part_of, self.under_way)):
                each.writer.annotate(event)
            each.writer.pinned = self._marks
            each.writer.finish()
        finally:
            each.lock.release()
            with suppress(OSError):
                lock_of(each.file_span.path).unlink(missing_ok=True)
            if not each.file_span.path.exists():
                self.file_spans.remove(each.file_span)
                with suppress(OSError):  # unless it holds others
                    self._folder.rmdir()


def _next_file(folder: Path) -> tuple[Path, FileLock]:
    """Numbered, since a date could identify. A number that labels may refer to is never reused."""
    make_private_folder(folder)
    pattern = re.compile(rf"{re.escape(folder.name)}_([0-9]{{1,9}})\D")
    taken = [int(found[1]) for each in folder.iterdir() if (found := pattern.match(each.name))]
    numbers = itertools.count(max(taken, default=0) + 1)
    while True:
        path = folder / f"{folder.name}_{next(numbers):03}.bdf"
        with suppress(Timeout):
            (lock := FileLock(lock_of(path), thread_local=False)).acquire(timeout=0)
            if not path.exists():
                return path, lock
            lock.release()
