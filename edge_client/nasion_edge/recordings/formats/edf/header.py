"""The header of an EDF or BDF file.

edfio loads a whole BDF, and maps a whole EDF, to give one block; MNE closes the gaps of EDF+D.
So the records are read here, and the tests hold the result against those libraries.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from nasion_edge.recordings.formats.source import damaged, require_channel_count
from nasion_edge.recordings.formats.vendor_text import decoded

_BLOCK = 256
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples per record": 8,
}
_LARGEST_RECORD_BYTES = 2**28


@dataclass(frozen=True)
class Signal:
    label: str
    unit: str
    samples: int
    """In each record."""
    first_byte: int
    """Within a record."""
    calibration: tuple[float, float] | None
    """Gain and offset from digital to physical values, unless the ranges are empty."""

    @property
    def holds_annotations(self) -> bool:
        return self.label.casefold() in ("edf annotations", "bdf annotations")


@dataclass(frozen=True)
class Header:
    path: Path
    size: int
    sample_bytes: int
    discontinuous: bool
    record_s: float
    record_bytes: int
    claimed_records: int
    signals: tuple[Signal, ...]


def read_header(path: Path) -> Header:
    with path.open("rb", buffering=_BLOCK) as file:
        start = file.read(_BLOCK)
        if len(start) < _BLOCK:
            raise damaged(path, f"{len(start)} bytes are too few for an EDF or BDF header")
        if start[:8] != b"\xffBIOSEMI" and _text(start[:8]) != "0":
            raise damaged(path, "it does not begin as an EDF or BDF file does")
        count = _whole(path, "number of signals", start[252:256])
        require_channel_count(path, count)
        rest = file.read(count * _BLOCK)
    size = _BLOCK * (count + 1)
    if len(rest) < count * _BLOCK:
        raise damaged(path, f"it ends inside the header of its {count} signals")
    if _whole(path, "size", start[184:192]) != size:
        raise damaged(path, f"the size that its header states does not fit {count} signals")

    sample_bytes = 3 if start[0] == 0xFF else 2
    signals: list[Signal] = []
    record_bytes = 0
    offsets = accumulate(_SIGNAL_FIELDS.values(), initial=0)
    columns = list(zip(_SIGNAL_FIELDS.items(), offsets, strict=False))
    for index in range(count):
        fields = {
            name: rest[(at := offset * count + index * width) : at + width]
            for (name, width), offset in columns
        }
        signals.append(_signal(path, fields, record_bytes))
        record_bytes += signals[-1].samples * sample_bytes
    if not 0 < record_bytes <= _LARGEST_RECORD_BYTES:
        raise damaged(path, f"its header claims records of {record_bytes:,} bytes")
    return Header(
        path,
        size,
        sample_bytes,
        discontinuous=start[192:197] in (b"EDF+D", b"BDF+D"),
        record_s=_number(path, "record duration", start[244:252]),
        record_bytes=record_bytes,
        claimed_records=_whole(path, "number of records", start[236:244]),
        signals=tuple(signals),
    )


def _signal(path: Path, fields: dict[str, bytes], first_byte: int) -> Signal:
    label = _text(fields["label"])
    samples = _whole(path, f'samples per record of "{label}"', fields["samples per record"])
    if samples < 0:
        raise damaged(path, f'its header gives "{label}" {samples} samples per record')
    low, high, digital_low, digital_high = (
        _number(path, f'{name} of "{label}"', raw) if _text(raw) else 0.0
        for name, raw in fields.items()
        if name.endswith("imum")
    )
    calibration = None
    if low != high and digital_low != digital_high:
        gain = (high - low) / (digital_high - digital_low)
        calibration = gain, low - gain * digital_low
    return Signal(label, _text(fields["unit"]), samples, first_byte, calibration)


def _text(raw: bytes) -> str:
    return decoded(raw.split(b"\0")[0]).strip()


def _number(path: Path, name: str, raw: bytes) -> float:
    try:
        value = float(_text(raw).replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        raise damaged(path, f"the header's {name} is {_text(raw)!r}, not a number")
    return value


def _whole(path: Path, name: str, raw: bytes) -> int:
    value = _number(path, name, raw)
    if not value.is_integer():
        raise damaged(path, f"the header's {name} is {value}, not a whole number")
    return int(value)
