"""GDF 1 and 2.

MNE takes mV for V in GDF 1, and resamples slow channels block by block, so the records are
read here. The tests hold the result against MNE where it is right.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nasion_edge.recordings.formats.source import (
    Source,
    Stretch,
    Trace,
    damaged,
    require_channel_count,
)
from nasion_edge.recordings.formats.vendor_text import decoded
from nasion_edge.recordings.recording import Event
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

_BLOCK = 256
_TYPES = dict(enumerate(["i1", "u1", "<i2", "<u2", "<i4", "<u4", "<i8", "<u8"], start=1))
_TYPES |= {16: "<f4", 17: "<f8"}
_UNIT_CODES = {4256: "V", 4274: "mV", 4275: "µV", 4276: "nV"}
_DAYS_BEFORE_YEAR_ONE = 367


@dataclass(frozen=True)
class _Records:
    path: Path
    first_byte: int
    layout: np.dtype[Any]
    gains: Floats
    offsets: Floats

    def read(self, picks: Sequence[int], first: int, stop: int) -> Floats:
        at = self.first_byte + first * self.layout.itemsize
        records = np.fromfile(self.path, self.layout, stop - first, offset=at)
        if len(records) < stop - first:
            raise damaged(self.path, "it became shorter while it was being read")
        digital = np.array([records[str(pick)].ravel() for pick in picks], dtype=np.float64)
        return digital * self.gains[list(picks), None] + self.offsets[list(picks), None]


def open_gdf(path: Path) -> Source:
    with path.open("rb") as file:
        start = file.read(_BLOCK)
        if len(start) < _BLOCK or not start.startswith(b"GDF "):
            raise damaged(path, "it does not begin as a GDF file does")
        version = float(start[4:8])
        count = struct.unpack_from("<I" if version < 1.9 else "<H", start, 252)[0]
        require_channel_count(path, count)
        fields = file.read(count * _BLOCK)
    if len(fields) < count * _BLOCK:
        raise damaged(path, f"it ends inside the header of its {count} channels")
    if version < 1.9:
        first_byte = struct.unpack_from("<q", start, 184)[0]
    else:
        first_byte = struct.unpack_from("<H", start, 184)[0] * _BLOCK
    traces, records = _channels(path, fields, version, first_byte)
    held = (path.stat().st_size - first_byte) // records.layout.itemsize
    claimed, numerator, denominator = struct.unpack_from("<qII", start, 236)
    if first_byte < len(start + fields) or held < claimed:
        raise damaged(path, f"it holds {max(held, 0):,} of the {claimed:,} records that it claims")
    if version >= 2.21:
        numerator, denominator = struct.unpack_from("<d", start, 244)[0], 1
    if not (numerator > 0 and denominator):
        raise damaged(path, "its header gives its records no duration")
    frames, frame_rate_hz = claimed if claimed >= 0 else held, denominator / numerator
    rate_hz = frame_rate_hz * max(trace.per_frame for trace in traces)
    table_at = first_byte + frames * records.layout.itemsize
    return Source(
        (path,),
        traces,
        frame_rate_hz,
        (Stretch(0, frames),),
        lambda: records.read,
        _events(path, table_at, version, rate_hz) if claimed >= 0 else (),
        started_at=_started_at(start[168:184], version),
    )


def _channels(
    path: Path, fields: bytes, version: float, first_byte: int
) -> tuple[tuple[Trace, ...], _Records]:
    count = len(fields) // _BLOCK

    def column(offset: int, dtype: str) -> list[Any]:
        return np.frombuffer(fields, dtype, count, offset * count).tolist()

    units = [_text(unit) for unit in column(96, "S8" if version < 1.9 else "S6")]
    if version >= 1.9:
        codes = column(102, "<u2")
        units = [_UNIT_CODES.get(code, unit) for code, unit in zip(codes, units, strict=True)]
    digital = partial(column, dtype="<i8" if version < 1.9 else "<f8")
    low, high = np.array(column(104, "<f8")), np.array(column(112, "<f8"))
    digital_low, digital_high = np.array(digital(120), float), np.array(digital(128), float)
    with np.errstate(all="ignore"):
        gains = (high - low) / (digital_high - digital_low)
        offsets = low - gains * digital_low
    lengths, types = column(216, "<u4"), column(220, "<u4")
    if not set(types) <= set(_TYPES) or 0 in lengths:
        raise InputError(
            f"{path}: it has a sparse channel, or samples of a type that cannot be read. "
            "Export the recording as EDF+ or BDF."
        )
    layout = np.dtype([(str(at), _TYPES[types[at]], (lengths[at],)) for at in range(count)])
    faults = [None if 0 < abs(gain) < np.inf else "its header gives it no range" for gain in gains]
    traces = (
        Trace(_text(label), unit, None, length, fault)
        for label, unit, length, fault in zip(column(0, "S16"), units, lengths, faults, strict=True)
    )
    return tuple(traces), _Records(path, first_byte, layout, gains, offsets)


def _events(path: Path, first_byte: int, version: float, rate_hz: float) -> tuple[Event, ...]:
    """Each event is labelled with its code, such as 769 for the cue of the first class."""
    size = path.stat().st_size - first_byte
    if not size:
        return ()
    with path.open("rb") as file:
        file.seek(first_byte)
        head = file.read(8).ljust(8, b"\xff")
        if version < 1.94:
            table_hz: float = int.from_bytes(head[1:4], "little")
            count = int.from_bytes(head[4:], "little")
        else:
            count, table_hz = int.from_bytes(head[1:4], "little"), struct.unpack("<f", head[4:])[0]
        with_durations = head[0] & 2
        if size < 8 + count * (12 if with_durations else 6):
            raise damaged(path, "its table of events is cut short")
        table = file.read(12 * count)
    places = np.frombuffer(table, "<u4", count).tolist()
    codes = np.frombuffer(table, "<u2", count, 4 * count).tolist()
    lengths = np.frombuffer(table, "<u4", count, 8 * count) if with_durations else np.zeros(count)
    table_hz = table_hz if table_hz > 0 else rate_hz
    return tuple(
        Event((place - 1) / table_hz, length / table_hz if length > 1 else 0.0, str(code))
        for place, code, length in zip(places, codes, lengths.tolist(), strict=True)
    )


def _started_at(raw: bytes, version: float) -> datetime | None:
    try:
        if version < 1.9:
            return datetime.strptime(raw[:14].decode(), "%Y%m%d%H%M%S")
        days = struct.unpack_from("<Q", raw)[0] / 2**32
        return datetime.min + timedelta(days - _DAYS_BEFORE_YEAR_ONE)
    except (ValueError, OverflowError):
        return None


def _text(raw: bytes) -> str:
    return decoded(raw.split(b"\0")[0]).strip()
