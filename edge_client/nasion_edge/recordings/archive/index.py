"""The SQLite file in a cache that says what is known of each file, and which features it has.

It holds nothing that cannot be worked out again, so a damaged or foreign one is replaced.
"""

import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

from nasion_edge.recordings.walk import absolute
from nasion_protos.base.errors import NasionError
from nasion_protos.study.versions import VERSION

INDEX_FILE = "index.sqlite"

_FORMAT = 1
_LOCK_WAIT_S = 60.0
# Paths are blobs, since a file's name need not be valid text.
_TABLES = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS facts (
    path BLOB, kind TEXT, true_while TEXT, value TEXT, PRIMARY KEY (path, kind));
CREATE TABLE IF NOT EXISTS samples (
    path BLOB, options TEXT, stamps TEXT, readers TEXT, likeness TEXT, digest TEXT,
    PRIMARY KEY (path, options));
CREATE INDEX IF NOT EXISTS samples_by_likeness ON samples (likeness);
CREATE TABLE IF NOT EXISTS features (
    name TEXT, digest TEXT, used_at REAL, PRIMARY KEY (name, digest));
PRAGMA user_version = {_FORMAT};
COMMIT;
"""
_READING_CODE = ("channels/*.py", "recordings/*.py", "recordings/formats/**/*.py")


@contextmanager
def open_index(folder: Path | None) -> Iterator[sqlite3.Connection]:
    """Without a folder, the index lasts as long as the block."""
    try:
        with closing(_connect(folder and folder / INDEX_FILE)) as index:
            yield index
    except sqlite3.Error as error:
        raise NasionError(
            f"{folder}: the cache's index cannot be used ({error}). Check that its disk has room, "
            "or clear it with `nasion cache clear`."
        ) from None


def key_of(path: Path) -> bytes:
    return os.fsencode(absolute(path))


def range_below(folder: Path) -> tuple[bytes, bytes]:
    """The keys of all paths in this folder lie between these two."""
    start = key_of(folder).rstrip(os.sep.encode())
    return start + os.sep.encode(), start + bytes([ord(os.sep) + 1])


def digest_of(*ingredients: object) -> str:
    return hashlib.sha256(repr(ingredients).encode(errors="surrogatepass")).hexdigest()[:32]


@cache
def readers_version() -> str:
    """Other readers look at each file again. Features stay, unless they find other samples."""
    package = Path(__file__).parents[2]
    files = (file for pattern in _READING_CODE for file in sorted(package.glob(pattern)))
    return digest_of(VERSION, *(file.read_bytes() for file in files))


def _connect(file: Path | None, *, may_replace: bool = True) -> sqlite3.Connection:
    if file and not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch(mode=0o600)  # it holds names and annotations
    index = sqlite3.connect(file or ":memory:", timeout=_LOCK_WAIT_S)
    try:
        # No write-ahead log: a cluster keeps its cache on a network disk.
        index.executescript("PRAGMA synchronous = OFF; PRAGMA secure_delete = ON;")
        if (found := index.execute("PRAGMA user_version").fetchone()[0]) == 0:
            index.executescript(_TABLES)
        elif found != _FORMAT:
            raise sqlite3.DatabaseError(f"it has format {found}")
    except sqlite3.DatabaseError as error:
        index.close()
        if isinstance(error, sqlite3.OperationalError) or not (file and may_replace):
            raise
        file.unlink(missing_ok=True)
        return _connect(file, may_replace=False)
    return index
