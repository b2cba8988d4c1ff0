"""Nihon Kohden, Persyst and Nicolet.

The last two store plain interleaved integers. They are read here, since MNE's readers fail on a
patient's name or birth date that is absent, odd, or in a Windows code page.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import pairwise, product
from pathlib import Path, PureWindowsPath

import numpy as np

from nasion_edge.recordings.formats.source import (
    Source,
    Trace,
    beside,
    damaged,
    require_channel_count,
    required_beside,
)
from nasion_edge.recordings.formats.through_mne import open_raw, source_of, whole_frames
from nasion_edge.recordings.formats.timeline import spans_of, stretches_from
from nasion_edge.recordings.formats.vendor_text import (
    decoded,
    entries_of,
    entry,
    lines_by_section,
)
from nasion_edge.recordings.recording import Event
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

_VOLTS_PER_MICROVOLT = 1e-6
_NIHON_KOHDEN_DEVICES = (b"EEG-", b"QI-4", b"DAE-")
_NIHON_KOHDEN_DATE = slice(0x40, 0x4E)
_PERSYST_TYPES = {"0": "<i2", "7": "<i4"}
_PERSYST_DATES = ("%m/%d/%Y", "%m/%d/%y", "%d-%m-%Y", "%Y.%m.%d", "%Y-%m-%d", "%Y/%m/%d")
_DAY_S = 86_400
_SAMPLE_TIME_ROUNDING_S = 1.0


def open_nihon_kohden(path: Path) -> Source:
    from mne.io import read_raw_nihon

    with path.open("rb") as file:
        start = file.read(16)
    if not start.startswith(_NIHON_KOHDEN_DEVICES):
        raise InputError(
            f"{path}: not a Nihon Kohden file. For BrainVision give the .vhdr file that belongs "
            "to it; from Natus or any other system, export the recording as EDF+."
        )
    names = [f"{path.stem}.{ending}" for ending in ("21E", "PNT", "LOG")]
    parts = {path.name: path} | {name: part for name in names if (part := beside(path, name))}
    files = list(parts.values())
    undated = names[1] in parts and not _has_a_date(parts[names[1]])
    if undated:
        del parts[names[1]]
    try:
        # Latin-1 keeps every byte of an event's text. MNE drops those that it cannot decode.
        raw, notes = open_raw(partial(read_raw_nihon, encoding="latin-1"), parts, apart=undated)
    except NotImplementedError:
        raise InputError(
            f"{path}: this Nihon Kohden layout cannot be read. Export the recording as EDF+."
        ) from None
    if names[0] not in parts:
        notes.append(f"{names[0]} is missing, so the channels have the factory's names.")
    if names[2] not in parts:
        notes.append(f"{names[2]} is missing, so its events are.")
    # MNE's channel types are left aside: it takes FZ, CZ and PZ for auxiliary inputs.
    traces = [Trace(label, "µV") for label in raw.ch_names]
    source = source_of(raw, files, traces, [_VOLTS_PER_MICROVOLT] * len(traces), notes)
    events = (replace(e, label=decoded(e.label.encode("latin-1"))) for e in source.events)
    return replace(source, events=tuple(events))


def open_persyst(path: Path) -> Source:
    lines = lines_by_section(path)
    sections = entries_of(lines)
    about, patient = sections["fileinfo"], sections["patient"]
    named = PureWindowsPath(entry(path, about, "File")).name
    if about.get("filetype", "").casefold() != "interleaved" or int(about.get("headerlength", 0)):
        raise InputError(
            f'{path}: its samples are in another format. Give "{named}", or export it as EDF+.'
        )
    count = int(entry(path, about, "WaveformCount"))
    require_channel_count(path, count)
    mapped = [line.rpartition("=") for line in lines["channelmap"]]
    if [place.strip() for *_, place in mapped] != [str(number + 1) for number in range(count)]:
        raise damaged(path, f"its [ChannelMap] does not list channels 1 to {count} in order")
    if (kind := _PERSYST_TYPES.get(entry(path, about, "DataType"))) is None:
        raise damaged(path, "its DataType is neither 0 nor 7")
    data = beside(path, named) or beside(path, f"{path.stem}.dat") or required_beside(path, named)
    rate_hz, gain = (_number(entry(path, about, key)) for key in ("SamplingRate", "Calibration"))
    if not rate_hz > 0:
        raise damaged(path, f"its rate is {rate_hz:g} Hz")
    labels = [label.strip().upper().split("-REF")[0] for label, *_ in mapped]
    restarts = _persyst_restarts(sections["sampletimes"], rate_hz)
    source = _interleaved([path, data], data, labels, kind, gain, rate_hz, restarts=restarts)
    notes = whole_frames(data, count * np.dtype(kind).itemsize)
    if data.name.casefold() != named.casefold():
        notes.append(f'Its header names "{named}", which is absent, so {data.name} is read.')
    began = f"{patient.get('testdate')} {patient.get('testtime')}"
    forms = map(" ".join, product(_PERSYST_DATES, ("%H:%M:%S", "%H:%M:%S.%f", "%H.%M.%S")))
    return replace(
        source,
        events=_persyst_events(path, lines["comments"], source),
        notes=tuple(notes),
        started_at=_time(began, *forms),
    )


def open_nicolet(path: Path) -> Source:
    head = required_beside(path, f"{path.stem}.head")
    about = entries_of(lines_by_section(head))[""]
    labels = [label.strip() for label in entry(head, about, "elec_names").strip("[]").split(",")]
    require_channel_count(path, count := len(labels))
    if int(about.get("num_channels", count)) != count or about.get("sample_bytes", "2") != "2":
        raise damaged(head, f"it does not describe {count} channels of 16-bit samples")
    frames = int(entry(head, about, "num_samples"))
    if path.stat().st_size < 2 * count * frames:
        raise damaged(path, "it holds fewer samples than its header claims")
    gain, rate_hz = (_number(entry(head, about, k)) for k in ("conversion_factor", "sample_freq"))
    if not rate_hz > 0:
        raise damaged(head, f"its rate is {rate_hz:g} Hz")
    source = _interleaved([path, head], path, labels, "<i2", gain, rate_hz, frames=frames)
    began = about.get("start_ts", "").partition(".")[0]
    return replace(source, started_at=_time(began, "%Y-%m-%d %H:%M:%S"))


def _has_a_date(patient_file: Path) -> bool:
    """Anonymising may blank it, or the whole file."""
    with patient_file.open("rb") as file:
        start = file.read(_NIHON_KOHDEN_DATE.stop)
    began = _time(start[_NIHON_KOHDEN_DATE].decode("latin-1"), "%Y%m%d%H%M%S")
    return start.startswith(_NIHON_KOHDEN_DEVICES) and began is not None


def _time(text: str, *forms: str) -> datetime | None:
    for form in forms:
        with suppress(ValueError):
            return datetime.strptime(text, form)
    return None


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _persyst_events(path: Path, comments: Sequence[str], source: Source) -> tuple[Event, ...]:
    """A comment is its onset, its duration, two codes and its text."""
    found = []
    for line in comments:
        fields = re.fullmatch(r"(-?[\d.]+) *, *([\d.]+) *,[^,]*,[^,]*,(.*)", line)
        if not fields:
            raise damaged(path, f'the comment "{line[:40]}" does not begin with its time')
        found.append((float(fields[1]), float(fields[2]), fields[3].strip()))
    rate_hz = source.frame_rate_hz
    frames = np.array([comment[:2] for comment in found]).reshape(-1, 2) * rate_hz
    spans = spans_of(frames[:, 0], frames[:, 1], source.stretches, rate_hz)
    return tuple(Event(*span, comment[2]) for span, comment in zip(spans, found, strict=True))


def _persyst_restarts(sample_times: dict[str, str], rate_hz: float) -> dict[int, float]:
    """[SampleTimes] gives the second of the day at some samples, and so shows the pauses."""
    marks = sorted((int(frame), float(second)) for frame, second in sample_times.items())
    restarts, paused_s = {}, 0.0
    for (before, before_s), (frame, second) in pairwise(marks):
        pause_s = (second - before_s - (frame - before) / rate_hz + 60) % _DAY_S - 60
        if pause_s > _SAMPLE_TIME_ROUNDING_S:
            paused_s += pause_s
            restarts[frame] = frame / rate_hz + paused_s
    return restarts


def _interleaved(
    files: Sequence[Path],
    data: Path,
    labels: Sequence[str],
    kind: str,
    microvolts_per_step: float,
    rate_hz: float,
    *,
    frames: int | None = None,
    restarts: Mapping[int, float] | None = None,
) -> Source:
    frame_bytes = len(labels) * np.dtype(kind).itemsize

    def read(picks: Sequence[int], first: int, stop: int) -> Floats:
        values = np.fromfile(data, kind, (stop - first) * len(labels), offset=first * frame_bytes)
        if len(values) < (stop - first) * len(labels):
            raise damaged(files[0], "it became shorter while it was being read")
        return values.reshape(-1, len(labels)).T[list(picks)] * microvolts_per_step

    held = data.stat().st_size // frame_bytes if frames is None else frames
    traces = tuple(Trace(label, "µV") for label in labels)
    stretches = stretches_from(held, rate_hz, restarts or {})
    return Source(tuple(files), traces, rate_hz, stretches, lambda: read)
