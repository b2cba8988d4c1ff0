"""Recordings that Nasion is still writing. They are valid files, but not yet to be trained on."""

import time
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
