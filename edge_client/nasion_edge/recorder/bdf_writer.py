"""Writing BDF+ a record at a time. edfio can only write a file that is whole in memory."""

import os
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nasion_edge.recordings.recording import PADDING_LABEL, Event
from nasion_protos.base.arrays import Floats
from nasion_protos.base.files import write_whole

_UNITS = {1e6: "V", 1e3: "mV", 1.0: "uV", 1e-3: "nV"}
_DIGITAL_MAX = 2**23 - 1
_HALF_RANGE_UV = 250_000  # about a channel's first value; a step is then 0.03 µV
_LARGEST_CENTRE_UV = 9_000_000  # the range must fit the header's 8 characters
_ANNOTATION_BYTES = 600
_LONGEST_TEXT_BYTES = 500
_KIND_AND_COUNT = slice(192, 244)  # in the header


class BdfWriter:
    """Holds one record in memory, and leaves a valid file at every moment.

    The header names no person, place or date.

    `unit_uv` is the unit in which the file states its values, in microvolts.
    """

    def __init__(
        self,
        path: Path,
        labels: Sequence[str],
        rate_hz: float,
        unit_uv: float = 1.0,
    ) -> None:
        self._path = path
        self._labels = labels
        self._rate_hz = rate_hz
        self._unit, self._unit_uv = _UNITS.get(unit_uv, ""), unit_uv
        self._record_samples, self._record_s = _record_size(rate_hz)
        self._waiting: Floats = np.empty((len(labels), 0))
        self._latest: Floats = np.zeros((len(labels), 1))
        self._limits: list[tuple[str, str]] = []
        self._annotations: deque[bytes] = deque()
        self._records = 0
        self._skipped_s = 0.0
        self._unsaved: list[bytes] = []
        self._saved_bytes = 0
        self._saved_pins: list[Event] = []
        self.pinned: Sequence[Event] = ()
        """What a reader must know should the file end here. It is kept in the first record."""

    @property
    def samples(self) -> int:
        return self._records * self._record_samples + self._waiting.shape[1]

    def bytes_for(self, samples: int) -> int:
        return round(samples * (3 * len(self._labels) + _ANNOTATION_BYTES / self._record_samples))

    @property
    def end_s(self) -> float:
        """The time in the file of the next sample."""
        return self._record_start_s + self._waiting.shape[1] / self._rate_hz

    @property
    def _record_start_s(self) -> float:
        return self._records * self._record_s + self._skipped_s

    def write(self, samples: Floats) -> None:
        """(channels, samples) in µV. A missing value repeats the one before it."""
        samples = _held(np.concatenate([self._latest, samples], axis=1))[:, 1:]
        self._latest = samples[:, -1:]
        self._waiting = np.concatenate([self._waiting, samples], axis=1)
        # A full record waits for the next sample, so that the last one can carry late events.
        while self._waiting.shape[1] > self._record_samples:
            record, self._waiting = np.split(self._waiting, [self._record_samples], axis=1)
            self._write_record(record)
        if self._unsaved:
            self._save()

    def skip_to(self, start_s: float) -> None:
        """Leave a gap, of at least one sample so that readers see it."""
        self._close_record()
        self._skipped_s += max(start_s - self.end_s, 1 / self._rate_hz)

    def annotate(self, event: Event) -> None:
        self._annotations.append(_annotation(event))

    def finish(self) -> None:
        self._close_record()
        if not self._records:
            return
        if self._annotations:  # too many for the last record
            size = sum(map(len, self._annotations)) + 64
            records = 2 * size // _ANNOTATION_BYTES + 1
            self.annotate(Event(self.end_s, records * self._record_s, PADDING_LABEL))
            while self._annotations:
                self._write_record(np.repeat(self._latest, self._record_samples, axis=1))
        self._save(sync_header=True)

    def _save(self, *, sync_header: bool = False) -> None:
        """The header counts a record only once that is on the disk."""
        header, records = self._header(self._records), b"".join(self._unsaved)
        # An event's start stays pinned until the whole event has found room in a record.
        pins = [*dict.fromkeys([*self.pinned, *self._saved_pins * bool(self._annotations)])]
        notes = _notes(0.0, deque(map(_annotation, pins)))
        notes_at = len(header) + 3 * len(self._labels) * self._record_samples
        if not self._saved_bytes:
            whole = header + records
            first = whole[:notes_at] + notes + whole[notes_at + len(notes) :]
            write_whole(self._path, first, private=True)
            self._saved_bytes = len(whole)
        else:
            with self._path.open("r+b") as file:
                file.seek(self._saved_bytes)
                file.write(records)
                file.flush()
                os.fsync(file.fileno())
                file.seek(_KIND_AND_COUNT.start)
                file.write(header[_KIND_AND_COUNT])
                if pins != self._saved_pins:
                    file.seek(notes_at)
                    file.write(notes)
                if sync_header:
                    file.flush()
                    os.fsync(file.fileno())
            self._saved_bytes += len(records)
        self._unsaved, self._saved_pins = [], pins

    def _close_record(self) -> None:
        if missing := -self._waiting.shape[1] % self._record_samples:
            self.annotate(Event(self.end_s, missing / self._rate_hz, PADDING_LABEL))
            self.write(np.repeat(self._latest, missing, axis=1))
        if self._waiting.shape[1]:
            self._write_record(self._waiting)
            self._waiting = self._waiting[:, :0]

    def _write_record(self, record: Floats) -> None:
        if not self._records:
            self._limits = [self._limits_about(centre) for centre in np.median(record, axis=1)]
        low, high = np.array(self._limits, float).T[..., None] * self._unit_uv
        shares = (np.clip(record, low, high) - low) / (high - low)
        digital = np.rint((2 * shares - 1) * _DIGITAL_MAX).astype("<i4").ravel()
        notes = _notes(self._record_start_s, self._annotations if self._records else deque())
        self._unsaved += [digital.view(np.uint8).reshape(-1, 4)[:, :3].tobytes(), notes]
        self._records += 1

    def _limits_about(self, centre_uv: float) -> tuple[str, str]:
        centre_uv = round(np.clip(centre_uv, -_LARGEST_CENTRE_UV, _LARGEST_CENTRE_UV), -3)
        low, high = ((centre_uv + side * _HALF_RANGE_UV) / self._unit_uv for side in (-1, 1))
        return _in_eight_characters(low), _in_eight_characters(high)

    def _header(self, records: int) -> bytes:
        signals: list[tuple[object, ...]] = [
            (label, "", self._unit, *limits, -_DIGITAL_MAX, _DIGITAL_MAX, "", self._record_samples)
            for label, limits in zip(self._labels, self._limits, strict=True)
        ]
        notes = ("BDF Annotations", "", "", -1, 1, -_DIGITAL_MAX - 1, _DIGITAL_MAX, "")
        signals.append((*notes, _ANNOTATION_BYTES // 3))
        fields: list[tuple[object, int]] = [
            ("BIOSEMI", 7),
            ("X X X X", 80),
            ("Startdate X X X X", 80),
            ("01.01.85", 8),
            ("00.00.00", 8),
            (256 * (len(signals) + 1), 8),
            ("BDF+D" if self._skipped_s else "BDF+C", 44),
            (records, 8),
            (_seconds(self._record_s), 8),
            (len(signals), 4),
        ]
        for column, width in enumerate([16, 80, 8, 8, 8, 8, 8, 80, 8]):
            fields += [(signal[column], width) for signal in signals]
        fields.append(("", 32 * len(signals)))
        return b"\xff" + "".join(str(value).ljust(width) for value, width in fields).encode("ascii")


def _annotation(event: Event) -> bytes:
    text = "".join(letter if letter.isprintable() else " " for letter in event.label)
    text = text.encode()[:_LONGEST_TEXT_BYTES].decode(errors="ignore")
    duration = f"\x15{_seconds(event.duration_s)}" if event.duration_s else ""
    return f"+{_seconds(event.onset_s)}{duration}\x14{text}\x14\0".encode()


def _notes(start_s: float, waiting: deque[bytes]) -> bytes:
    """A record's time, and as many of the waiting annotations as fit."""
    notes = f"+{_seconds(start_s)}\x14\x14\0".encode()
    while waiting and len(notes) + len(waiting[0]) <= _ANNOTATION_BYTES:
        notes += waiting.popleft()
    return notes.ljust(_ANNOTATION_BYTES, b"\0")


def _record_size(rate_hz: float) -> tuple[int, float]:
    """About a second's samples, and their duration as the header can spell it."""
    samples = max(1, round(rate_hz))
    return samples, round(samples / rate_hz, 6)


def _seconds(value: float) -> str:
    return np.format_float_positional(round(value, 6), trim="-")


def _in_eight_characters(value: float) -> str:
    spellings = (f"{value:.{digits}g}" for digits in range(8, 0, -1))
    return next(spelling for spelling in spellings if len(spelling) <= 8)


def _held(samples: Floats) -> Floats:
    finite = np.isfinite(samples)
    if finite.all():
        return samples
    latest = np.maximum.accumulate(np.where(finite, np.arange(samples.shape[1]), 0), axis=1)
    return np.take_along_axis(samples, latest, axis=1)
