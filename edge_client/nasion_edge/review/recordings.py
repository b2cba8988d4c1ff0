"""The recordings that a review is of."""

import getpass
import logging
from pathlib import Path

from nasion_edge.channels.channel_names import require_eeg
from nasion_edge.recordings.archive.folder import Archive, Entry, read_recording, scan_folder
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.subjects import subject_of
from nasion_protos.base.errors import InputError

log = logging.getLogger(__name__)


def archive_at(path: Path, options: ReadOptions) -> Archive:
    """A folder's recordings, or a single one."""
    if path.is_dir():
        return scan_folder(path, options)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. Check the path.")
    recording = read_recording(path, options)
    require_eeg(recording.channels, str(path))
    return Archive(path.parent, options, (Entry(recording, *subject_of(Path(path.name))),), ())


def require_recordings(archive: Archive) -> None:
    for each in archive.skipped:
        log.warning("skipped %s: %s", each.path, each.reason)
    if not archive.entries:
        raise InputError(f"{archive.folder}: no usable recording. `nasion inspect` on it says why.")


def account_name() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):  # an account without a name, as in some containers
        return ""
