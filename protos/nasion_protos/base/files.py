"""Writing files so that a crash leaves the old content or the new, never a part; and locks."""

import logging
import os
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from nasion_protos.base.errors import NasionError

if sys.platform == "win32":
    from nasion_protos.base import windows

log = logging.getLogger(__name__)

_ABANDONED_AFTER_S = 3600
_READERS_LEAVE_WITHIN_S = 5.0


def make_private_folder(path: Path) -> None:
    """Open to its owner only, from the moment it exists. One that exists keeps its rights."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        if sys.platform == "win32":
            windows.create_private_folder(path)
        else:
            path.mkdir(mode=0o700)
    except OSError:
        if not path.is_dir():
            raise


def restrict_to_owner(folder: Path) -> None:
    """Close an existing folder to other users, or warn that it stays open."""
    try:
        if sys.platform == "win32":
            windows.restrict_folder(folder)
        elif (mode := folder.stat().st_mode) & 0o077:
            folder.chmod(mode & 0o7700)
    except OSError as error:
        log.warning(
            "%s: could not be closed to other users (%s). Have its owner do that.",
            *(folder, error.strerror),
        )


def _create_private(name: str, flags: int) -> int:
    if sys.platform == "win32":
        return windows.create_private_file(name)
    return os.open(name, flags, 0o600)


def replace_file(new: Path, path: Path) -> None:
    """Windows refuses this while a reader or a virus scanner has either open, so it waits."""
    deadline = time.monotonic() + _READERS_LEAVE_WITHIN_S
    while True:
        try:
            new.replace(path)
            return
        except PermissionError as error:
            if sys.platform != "win32" or path.is_dir():
                raise
            if time.monotonic() > deadline:
                reason = "It is open in another program, or is read-only"
                raise PermissionError(error.errno, reason, str(path)) from None
        time.sleep(0.02)


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the place of `path` if the block succeeds.

    A private file is readable by its owner only, from the moment it exists.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb", opener=_create_private if private else None) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_file(partial, path)
    except OSError as error:
        if error.filename == str(partial):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_whole(path: Path, content: bytes | str, *, private: bool = False) -> None:
    with replacing(path, private=private) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_as_private_as(original: Path, path: Path, content: str) -> None:
    """Readable by those who can read `original`. On Windows, it takes its folder's rights."""
    with replacing(path, private=sys.platform != "win32") as file:
        file.write(content.encode())
        if sys.platform != "win32":
            status = original.stat()
            for owner, group in (status.st_uid, -1), (-1, status.st_gid):
                with suppress(OSError):  # only root gives a file away, and only members to a group
                    os.fchown(file.fileno(), owner, group)
            is_same_group = os.fstat(file.fileno()).st_gid == status.st_gid
            readers = status.st_mode & (0o044 if is_same_group or status.st_mode & 0o004 else 0)
            with suppress(OSError):  # a disk that has no permissions
                os.fchmod(file.fileno(), 0o600 | readers)


def remove_partial_files(*folders: Path) -> None:
    """Those that a crash has left in these folders. A recent one may be another command's."""
    for path in (path for folder in folders for path in folder.rglob(".*.partial")):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_S:
                path.unlink()


@contextmanager
def sole_use(lock: Path, otherwise: str) -> Iterator[None]:
    """Hold a lock that dies with the process, or fail with the message `otherwise`."""
    held = FileLock(lock)
    try:
        held.acquire(timeout=1)  # outlasts an is_locked in another process
    except Timeout:
        raise NasionError(otherwise) from None
    try:
        yield
    finally:
        held.release()


def default_cache() -> Path:
    return Path(os.environ.get("NASION_CACHE") or user_cache_path("nasion", appauthor=False))


def is_locked(lock: Path) -> bool:
    try:
        with FileLock(lock, timeout=0.1):
            return False
    except Timeout:
        return True
