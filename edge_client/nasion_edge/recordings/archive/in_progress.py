"""Recordings that Nasion is still writing. They are valid files, but not yet to be trained on."""

import time
from collections.abc import Iterable
from pathlib import Path

from nasion_protos.base.files import is_locked

_QUIET_S = 60


def lock_of(recording: Path) -> Path:
    return recording.with_name(f".{recording.name}.lock")


def is_being_recorded(recording: Path) -> bool:
    """A crash leaves the lock's file behind, but not the lock."""
    try:
        return lock_of(recording).exists() and is_locked(lock_of(recording))
    except OSError:  # a folder that this process may only read
        return time.time() - recording.stat().st_mtime < _QUIET_S


def being_recorded(hidden_files: Iterable[str]) -> list[str]:
    """The recordings whose locks are among these files, and held."""
    found = []
    for lock in (file for file in hidden_files if file.endswith(".lock")):
        name = Path(lock).name
        recording = lock.removesuffix(name) + name[1:].removesuffix(".lock")
        if Path(recording).is_file() and is_being_recorded(Path(recording)):
            found.append(recording)
    return found
