"""Writing files so that a crash leaves the old content or the new, never a part; and locks."""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from nasion_protos.base.errors import NasionError

_ABANDONED_AFTER_S = 3600


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the place of `path` if the block succeeds.

    A private file is readable by its owner only, from the moment it exists.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    mode = 0o600 if private else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename == str(partial):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_whole(path: Path, content: bytes | str, *, private: bool = False) -> None:
    with replacing(path, private=private) as file:
        file.write(content.encode() if isinstance(content, str) else content)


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
