"""EDF, EDF+ and BDF, read record by record."""

import re
from array import array
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np

from nasion_edge.channels.label_grammar import TRIGGER, other_signal
from nasion_edge.recordings.formats.edf.clock import edf_start
from nasion_edge.recordings.formats.edf.header import Header, Signal, read_header
from nasion_edge.recordings.formats.source import Source, Stretch, Trace, damaged
from nasion_edge.recordings.formats.vendor_text import decoded
from nasion_edge.recordings.glances import glance
from nasion_edge.recordings.recording import Event, without_channels
from nasion_protos.base.arrays import Floats, Ints
from nasion_protos.base.errors import InputError

_ANNOTATION_LIST = re.compile(
    rb"([+-]\d+\.?\d*(?:[eE][+-]?\d+)?)(?:\x15(\d*\.?\d*))?\x14([^\0]*)(?:\0+|\Z)"
)
_NO_RANGE = "its header gives it an empty range"
_STAMP_ROUNDING_S = 0.002
_LEAST_SKIPPED_BYTES = 1024
_STATUS_TRIGGER_BITS = 0xFFFF  # the higher bits tell of BioSemi's battery and speed mode


def open_edf(path: Path) -> Source:
    header = read_header(path)
    signals = [each for each in header.signals if each.samples and not each.holds_annotations]
    if not signals:
        raise InputError(
            f"{path}: holds annotations and no signal. Give the recording that they belong to."
        )
    if header.record_s <= 0:
        raise damaged(path, f"its header gives each record a duration of {header.record_s:g} s")
    records, notes = _whole_records(header)
    stamps_s, events = _annotations(header, records)
    sample_s = header.record_s / max(signal.samples for signal in signals)
    stretches = _stretches(header, records, stamps_s, sample_s)
    if len(stretches) > 1 and not header.discontinuous:
        notes.append("The header calls the recording continuous, but its records' times have gaps.")
    traces = tuple(
        Trace(
            signal.label,
            signal.unit,
            None,
            signal.samples,
            None if signal.calibration else _NO_RANGE,
        )
        for signal in signals
    )
    return Source(
        (path,),
        traces,
        1 / header.record_s,
        stretches,
        partial(partial, _read, header, signals),
        events,
        tuple(notes),
        started_at=edf_start(path),
    )


@glance
def holds_only_annotations(path: Path) -> bool:
    try:
        return all(signal.holds_annotations for signal in read_header(path).signals)
    except (InputError, OSError):
        return False  # opening it will say what is wrong


def read_annotations(path: Path) -> tuple[Event, ...]:
    """The annotations of an EDF+ or BDF+ file, which need hold no signal."""
    header = read_header(path)
    return _annotations(header, _whole_records(header)[0])[1]


def _whole_records(header: Header) -> tuple[int, list[str]]:
    held, torn = divmod(header.path.stat().st_size - header.size, header.record_bytes)
    claimed = header.claimed_records
    if not held:
        raise damaged(header.path, "it ends before its first record does")
    if claimed <= 0:
        return held, [f"The recording was not closed. Its {held:,} whole records are read."]
    if held < claimed:
        return held, [
            f"The file is cut short: it holds {held:,} of the {claimed:,} records that its header "
            "claims. Those are read; copy it again to get the rest."
        ]
    if held > claimed or torn:
        extra = (held - claimed) * header.record_bytes + torn
        return claimed, [f"{extra:,} bytes after the header's {claimed:,} records are not read."]
    return claimed, []


def _annotations(header: Header, records: int) -> tuple[Floats, tuple[Event, ...]]:
    """Each record's time, if the file keeps time, and the events; both from the first sample."""
    stamps_s = array("d")
    found = []
    signals = [signal for signal in header.signals if signal.holds_annotations]
    for signal in signals:
        for record, raw in enumerate(_bytes_of(header, signal, 0, records)):
            content = raw.strip(b"\0")
            lists = _ANNOTATION_LIST.findall(content)
            if content and not _ANNOTATION_LIST.match(content):
                raise damaged(header.path, f"the annotations of record {record + 1} are garbled")
            if signal is signals[0] and lists and lists[0][2][:1] in (b"\x14", b""):
                stamps_s.append(float(lists[0][0]))
            for onset, duration, texts in lists:
                if texts != b"\x14":
                    labels = filter(None, map(str.strip, decoded(texts).split("\x14")))
                    found += [(float(onset), float(duration or 0), label) for label in labels]
    origin_s = stamps_s[0] if stamps_s else 0.0
    events = (Event(round(onset - origin_s, 9), length, label) for onset, length, label in found)
    return np.array(stamps_s) - origin_s, without_channels(events)


def _stretches(
    header: Header, records: int, stamps_s: Floats, sample_s: float
) -> tuple[Stretch, ...]:
    jumps_s = np.diff(stamps_s) - header.record_s
    tolerance_s = max(sample_s / 2, _STAMP_ROUNDING_S)
    if len(stamps_s) < records or (jumps_s < -max(tolerance_s, 2 * sample_s)).any():
        if header.discontinuous:
            raise damaged(header.path, "the times of its records are missing or run backwards")
        return (Stretch(0, records),)
    if not header.discontinuous:
        tolerance_s = max(tolerance_s, header.record_s / 2)
    firsts = [0, *(1 + np.flatnonzero(jumps_s > tolerance_s)).tolist()]
    return tuple(
        Stretch(first, stop, float(stamps_s[first]))
        for first, stop in zip(firsts, [*firsts[1:], records], strict=True)
    )


def _bytes_of(header: Header, signal: Signal, first: int, stop: int) -> Iterator[bytes]:
    """One signal's part of each record, without reading the others'."""
    with header.path.open("rb", buffering=0) as file:
        for record in range(first, stop):
            file.seek(header.size + record * header.record_bytes + signal.first_byte)
            yield file.read(signal.samples * header.sample_bytes)


def _read(
    header: Header, signals: Sequence[Signal], picks: Sequence[int], first: int, stop: int
) -> Floats:
    records, samples = stop - first, signals[picks[0]].samples
    # A trigger channel is searched on its own, which must not cost a pass over the whole file.
    alone = len(picks) == 1 and header.record_bytes >= _LEAST_SKIPPED_BYTES and len(signals) > 2
    if alone:
        stride, content = (
            samples * header.sample_bytes,
            b"".join(_bytes_of(header, signals[picks[0]], first, stop)),
        )
    else:
        with header.path.open("rb") as file:
            file.seek(header.size + first * header.record_bytes)
            stride, content = header.record_bytes, file.read(records * header.record_bytes)
    if len(content) < records * stride:
        raise damaged(header.path, "it became shorter while it was being read")
    values = np.empty((len(picks), records, samples))
    for row, pick in zip(values, picks, strict=True):
        signal = signals[pick]
        digital = _digital(header, signal, content, 0 if alone else signal.first_byte, stride)
        gain, offset = signal.calibration or (1.0, 0.0)
        # BioSemi's Status is bits, whatever its calibration. Other writers scale their codes.
        if header.sample_bytes == 3 and signal.label.casefold() == "status" and gain > 0.01:
            row[:] = digital & _STATUS_TRIGGER_BITS
            continue
        row[:] = digital
        row *= gain
        row += offset
        if abs(gain) < 1 and _is_trigger(signal.label):
            _snap_to_codes(row, abs(gain))
    return values.reshape(len(picks), -1)


def _digital(header: Header, signal: Signal, content: bytes, first_byte: int, stride: int) -> Ints:
    shape, strides = (len(content) // stride, signal.samples), (stride, header.sample_bytes)
    if header.sample_bytes == 2:
        return np.ndarray(shape, "<i2", content, first_byte, strides)
    low = np.ndarray(shape, "<u2", content, first_byte, strides)
    high = np.ndarray(shape, "i1", content, first_byte + 2, strides)
    return (high.astype(np.int32) << 16) | low


@cache
def _is_trigger(label: str) -> bool:
    return other_signal(label) == TRIGGER


def _snap_to_codes(values: Floats, step: float) -> None:
    """Whole codes that were stored through a calibration come back up to one step off."""
    codes = np.rint(values)
    np.copyto(values, codes, where=np.abs(values - codes) <= step)
