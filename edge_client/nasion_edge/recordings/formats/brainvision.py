"""BrainVision: a .vhdr header, with its samples and its markers in files of their own."""

from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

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
from nasion_edge.recordings.formats.vendor_text import entry, read_sections
from nasion_edge.recordings.glances import glance
from nasion_edge.recordings.recording import Event
from nasion_protos.base.errors import InputError

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


class _Marker(NamedTuple):
    kind: str
    text: str
    frame: int
    frames: int
    date: datetime | None


def open_brainvision(path: Path) -> Source:
    from mne.io import read_raw_brainvision

    sections = read_sections(path)
    common = sections["common infos"]
    count = int(entry(path, common, "NumberOfChannels"))
    require_channel_count(path, count)
    traces = [_trace(entry(path, sections["channel infos"], f"Ch{n + 1}")) for n in range(count)]
    data = required_beside(path, entry(path, common, "DataFile"))
    notes = _check_samples(path, sections, data, count)
    marker_file = None
    if named := common.get("markerfile"):
        marker_file = beside(path, named) or beside(path, f"{path.stem}.vmrk")
        if marker_file is None:
            notes.append(f'The marker file "{named}" is missing, so its events are. Copy it here.')

    # MNE would drop the markers past the end, and close the pauses between segments.
    overrides = {"data_fname": str(data.absolute()), "marker_fname": False}
    reader = partial(read_raw_brainvision, overrides=overrides)
    raw, _ = open_raw(reader, {f"{path.stem}.vhdr": path})
    ranges = [channel["range"] for channel in raw.info["chs"]]
    source = source_of(raw, [path, data], traces, ranges, notes)
    return _with_markers(source, marker_file) if marker_file else source


@glance
def data_file_name(path: Path) -> str:
    return PureWindowsPath(entry(path, read_sections(path)["common infos"], "DataFile")).name


def _fields(line: str, count: int) -> list[str]:
    fields = [field.replace("\\1", ",").strip() for field in line.split(",")]
    return (fields + [""] * count)[:count]


def _trace(line: str) -> Trace:
    label, reference, _, unit = _fields(line, 4)
    return Trace(label, unit or "µV", reference=reference)


def _check_samples(
    path: Path, sections: dict[str, dict[str, str]], data: Path, count: int
) -> list[str]:
    """Refuse the layouts that MNE would read as something else."""
    common, binary = sections["common infos"], sections["binary infos"]
    if (
        binary.get("usebigendianorder", "").upper() == "YES"
        or common.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN"
        or int(binary.get("dataoffset", 0))
    ):
        raise InputError(
            f"{path}: only little-endian signals in the time domain can be read. Export it so."
        )
    if binary.get("binaryformat") not in _SAMPLE_BYTES:
        return []
    claimed = int(common["datapoints"]) if "datapoints" in common else None
    frame_bytes = count * _SAMPLE_BYTES[binary["binaryformat"]]
    if common.get("dataorientation") == "VECTORIZED":
        held, torn = divmod(data.stat().st_size, frame_bytes)
        if torn or claimed not in (None, held):
            raise damaged(path, f"{data.name} is not of the size that the header claims")
    return whole_frames(data, frame_bytes, claimed)


def _with_markers(source: Source, file: Path) -> Source:
    sections = read_sections(file)
    if "common infos" not in sections and "marker infos" not in sections:
        raise damaged(file, "it is not a BrainVision marker file")
    markers = [_marker(file, *item) for item in sections["marker infos"].items()]
    segments = {marker.frame: marker.date for marker in markers if marker.kind == "New Segment"}
    began = segments.get(0)
    restarts = {
        frame: (date - began).total_seconds() if date and began else None
        for frame, date in segments.items()
    }
    rate_hz = source.frame_rate_hz
    stretches = stretches_from(source.stretches[-1].stop, rate_hz, restarts)
    markers = [marker for marker in markers if marker.kind != "New Segment"]
    places = np.array([(marker.frame, marker.frames) for marker in markers], float).reshape(-1, 2)
    spans = spans_of(places[:, 0], places[:, 1], stretches, rate_hz)
    events = (Event(*span, _label(marker)) for span, marker in zip(spans, markers, strict=True))
    files = (*source.files, file)
    return replace(
        source,
        files=files,
        stretches=stretches,
        events=tuple(dict.fromkeys(events)),
        started_at=began,
    )


def _marker(file: Path, key: str, line: str) -> _Marker:
    kind, text, position, length, _, stamp = _fields(line, 6)
    if not position.isdecimal():
        raise damaged(file, f"its marker {key} has no position")
    try:
        date = datetime.strptime(stamp, "%Y%m%d%H%M%S%f")
    except ValueError:
        date = None
    return _Marker(kind, text, int(position) - 1, int(length) if length.isdecimal() else 0, date)


def _label(marker: _Marker) -> str:
    """As in MNE, "Stimulus/S  1"; but a comment is only what was typed, as in other formats."""
    parts = [marker.text] if marker.kind == "Comment" else [marker.kind, marker.text]
    return "/".join(filter(None, parts)) or marker.kind
