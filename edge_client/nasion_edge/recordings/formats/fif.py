"""FIF, MNE's own format."""

import re
from dataclasses import replace
from pathlib import Path

from nasion_edge.recordings.formats.source import Source, Stretch, Trace, explaining_failures
from nasion_edge.recordings.formats.through_mne import open_raw, source_of
from nasion_protos.base.errors import InputError

_SKIPPED = "BAD_ACQ_SKIP"
_OTHER_CONTENT = re.compile(
    r"[-_](epo|ave|cov|eve|fwd|inv|trans|src|bem|sol|ica|proj|annot|fiducials|head)\.fif(\.gz)?$",
    re.IGNORECASE,
)


def open_fif(path: Path) -> Source:
    from mne.io import read_raw_fif
    from mne.io.constants import FIFF

    name = re.sub(r"(?i)\.fif(\.gz)?$", lambda ending: ending[0].lower(), path.name)
    later = {part.name: part for part in _later_parts(path)}
    raw, notes = open_raw(read_raw_fif, {name: path} | later)
    traces = [
        Trace(
            channel["ch_name"],
            "V" if channel["unit"] == FIFF.FIFF_UNIT_V else "",
            kind,
            fault="marked bad in the file" if channel["ch_name"] in raw.info["bads"] else None,
        )
        for channel, kind in zip(raw.info["chs"], raw.get_channel_types(), strict=True)
    ]
    files = [path, *(path.with_name(part.name) for part in raw.filenames[1:])]
    return _without_skips(source_of(raw, files, traces, [1.0] * len(traces), notes))


def begins_a_recording(path: Path) -> bool:
    """False for the later parts of a split recording, and for what else MNE keeps in FIF."""
    later_split = re.search(r"_split-0*([2-9]|[1-9]\d)_", path.name)
    return not (later_split or _OTHER_CONTENT.search(path.name) or _is_later_part(path))


def _later_parts(path: Path) -> list[Path]:
    stem = path.name[: path.name.lower().rindex(".fif")]
    pattern = re.compile(rf"{re.escape(stem)}-\d+\.fif(\.gz)?", re.IGNORECASE)
    return [file for file in path.parent.iterdir() if pattern.fullmatch(file.name)]


def _is_later_part(path: Path) -> bool:
    """night-1.fif beside night.fif may just as well be another night."""
    first = path.with_name(re.sub(r"(?i)-\d+(?=\.fif(\.gz)?$)", "", path.name))
    if first == path or not first.exists():
        return False
    try:
        with explaining_failures(first):
            return path.name in {file.name for file in open_fif(first).files}
    except InputError:
        return False


def _without_skips(source: Source) -> Source:
    """Where acquisition paused, MNE gives zeros. They are a gap."""
    rate_hz, stretches = source.frame_rate_hz, list(source.stretches)
    for skip in (event for event in source.events if event.label == _SKIPPED):
        start, end = (
            round(skip.onset_s * rate_hz),
            round((skip.onset_s + skip.duration_s) * rate_hz),
        )
        sides = (((s.first, min(s.stop, start)), (max(s.first, end), s.stop)) for s in stretches)
        stretches = [Stretch(a, b, a / rate_hz) for pair in sides for a, b in pair if a < b]
    events = tuple(event for event in source.events if event.label != _SKIPPED)
    return replace(source, stretches=tuple(stretches), events=events)
