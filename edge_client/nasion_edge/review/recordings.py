"""The recordings that a review is of."""

import logging
from dataclasses import dataclass
from pathlib import Path

from nasion_edge.channels.channel_names import require_eeg
from nasion_edge.recordings.archive.folder import Archive, read_recording, scan_folder
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.recording import Recording
from nasion_protos.base.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ListedRecording:
    recording: Recording
    name: str
    subject: str


@dataclass(frozen=True)
class Listing:
    entries: tuple[ListedRecording, ...]
    options: ReadOptions
    notes: tuple[str, ...] = ()


def listing_at(path: Path, options: ReadOptions, cache: Path) -> Listing:
    """A folder's recordings, or a single one."""
    if path.is_dir():
        return listing_of(scan_folder(path, options, cache=cache), options)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. Check the path.")
    recording = read_recording(path, options)
    require_eeg(recording.channels, str(path))
    return Listing((ListedRecording(recording, path.name, path.stem),), options)


def listing_of(archive: Archive, options: ReadOptions) -> Listing:
    notes = (*(f"Skipped {each.path}: {each.reason}" for each in archive.skipped), *archive.notes)
    for note in notes:
        log.warning("%s", note)
    if not archive.entries:
        raise InputError(f"{archive.folder}: no usable recording. `nasion inspect` on it says why.")
    entries = [
        ListedRecording(
            e.recording, e.recording.path.relative_to(archive.folder).as_posix(), e.subject
        )
        for e in archive.entries
    ]
    return Listing(tuple(entries), options, notes)
