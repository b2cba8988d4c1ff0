"""What leaves the cache: outdated features, those past its limit, and those that a user removes."""

import json
import os
import re
import shutil
import sqlite3
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakValueDictionary

from nasion_edge.recordings.archive.index import INDEX_FILE, key_of, open_index, range_below
from nasion_edge.recordings.walk import ABSENT, stamp_of
from nasion_edge.training.cache.jobs import staging_prefix
from nasion_edge.training.feature_cache import ENDING, FeatureFile
from nasion_protos.base.errors import InputError, NasionError

LIMIT_VARIABLE = "NASION_CACHE_GB"
DEFAULT_LIMIT_GB = 20.0

_ABANDONED_AFTER_S = 3600
_FIRST_FORMAT = re.compile(r"[0-9a-f]{32}\.(inputs|windows)|\.[0-9a-f]{16}\.partial")
_STAGED = re.compile(rf"(\.[0-9a-f]{{32}}-)[0-9a-f]{{16}}{re.escape(ENDING)}")
_FINISHED = re.compile(rf"[0-9a-f]{{32}}{re.escape(ENDING)}")
_NOBODYS = re.compile(r"[0-9a-f]{32}\.(onnx|synthetic)")  # made from no recording
_REVIEW_FOLDER = "review"

_in_use: WeakValueDictionary[int, FeatureFile] = WeakValueDictionary()


@dataclass(frozen=True)
class Contents:
    folder: Path
    bytes: int
    recordings: int
    feature_files: int


def keep_while_used(file: FeatureFile) -> FeatureFile:
    """`evaluate` holds the features of several studies, and none may make room for another."""
    _in_use[id(file)] = file
    return file


def stated_limit_gb(given: float | None = None) -> float | None:
    text = os.environ.get(LIMIT_VARIABLE, "").strip()
    if given or not text:
        return given
    if not re.fullmatch(r"\d{1,9}(\.\d+)?", text) or not float(text):
        raise InputError(f"{LIMIT_VARIABLE}={text}: give a number of gigabytes, such as 50 or 0.5.")
    return float(text)


def make_room(
    index: sqlite3.Connection, cache: Path, limit_gb: float | None, *, needed: int = 0, new: int = 0
) -> None:
    """Remove the features that were used longest ago, until `new` more bytes fit the limit.

    A study that has `needed` bytes in all may pass the default limit, but not a stated one.
    """
    limit_gb = stated_limit_gb(limit_gb)
    if limit_gb and needed > limit_gb * 1e9:
        raise InputError(
            f"{cache}: this study's features take {needed / 1e9:.3g} GB, and the cache's limit is "
            f"{limit_gb:g} GB. Raise cache_gb in site.toml, or {LIMIT_VARIABLE}."
        )
    sizes = {name: stamp_of(cache / name).size for name in _names(cache, _FINISHED)}
    excess = sum(sizes.values()) + new - (limit_gb or DEFAULT_LIMIT_GB) * 1e9
    if excess > 0:
        used = {file.path.name for file in list(_in_use.values())}
        query = "SELECT name FROM features GROUP BY name ORDER BY max(used_at)"
        for (name,) in index.execute(query).fetchall():
            if excess > 0 and name + ENDING not in used:
                _remove(cache / (name + ENDING))
                excess -= sizes.get(name + ENDING, 0)
                with index:
                    index.execute("DELETE FROM features WHERE name = ?", [name])
    if new > (free := shutil.disk_usage(cache).free):
        raise NasionError(
            f"{cache}: this study's features need {new / 1e9:.3g} GB more, and the disk has "
            f"{free / 1e9:.3g} GB free. Make room, or see `nasion cache show`."
        )


def remove_outdated(index: sqlite3.Connection, cache: Path) -> None:
    """All that stems from a recording which has changed or is gone, in whichever data folder."""
    changed = [
        (path, stamps)
        for path, stamps in index.execute("SELECT path, stamps FROM samples").fetchall()
        if any([*stamp_of(file)] != stamp for file, stamp in json.loads(stamps))
    ]
    known = index.execute("SELECT DISTINCT path FROM facts").fetchall()
    with index:
        index.executemany("DELETE FROM samples WHERE path = ? AND stamps = ?", changed)
        index.executemany("DELETE FROM facts WHERE path = ?", [row[:1] for row in changed])
    _forget(index, cache, [path for (path,) in known if stamp_of(path) == ABSENT])


def forget(cache: Path, paths: Iterable[Path]) -> None:
    """Remove all that stems from these recordings, or from those in these folders."""
    if not (cache / INDEX_FILE).exists():
        return
    with open_index(cache) as index:
        keys = {
            key
            for path in paths
            for table in ("facts", "samples")
            for (key,) in index.execute(
                f"SELECT path FROM {table} WHERE path = ? OR (path >= ? AND path < ?)",
                (key_of(path), *range_below(path)),
            )
        }
        if keys:
            _forget(index, cache, keys)


def clear_cache(cache: Path) -> None:
    """Only Nasion's own files go, since NASION_CACHE may name a folder that holds others."""
    for pattern in (_FINISHED, _STAGED, _FIRST_FORMAT, _NOBODYS):
        for name in _names(cache, pattern):
            (cache / name).unlink(missing_ok=True)
    for file in _other_files(cache):
        file.unlink(missing_ok=True)


def contents(cache: Path) -> Contents:
    patterns = (_FINISHED, _STAGED, _FIRST_FORMAT, _NOBODYS)
    files = [cache / name for pattern in patterns for name in _names(cache, pattern)]
    size = sum(max(0, stamp_of(file).size) for file in [*files, *_other_files(cache)])
    with open_index(cache if (cache / INDEX_FILE).exists() else None) as index:
        return Contents(cache, size, _recordings_in(index), len(_names(cache, _FINISHED)))


def _forget(index: sqlite3.Connection, cache: Path, keys: Iterable[bytes]) -> None:
    # Listed first: another command names a file only after it has told the index.
    finished, rows = _names(cache, _FINISHED), [(key,) for key in keys]
    with index:
        index.executemany("DELETE FROM facts WHERE path = ?", rows)
        index.executemany("DELETE FROM samples WHERE path = ?", rows)
        index.execute(
            "DELETE FROM features WHERE name IN "
            "(SELECT name FROM features WHERE digest NOT IN (SELECT digest FROM samples))"
        )
        kept = {name + ENDING for (name,) in index.execute("SELECT name FROM features")}
    for name in {*finished, *_names(cache, _FIRST_FORMAT)} - kept:
        if not name.startswith(".") or _is_abandoned(cache / name):
            _remove(cache / name)
    if staged := _names(cache, _STAGED):
        forgotten = {staging_prefix(key) for (key,) in rows}
        for name in staged:
            if name.rpartition("-")[0] + "-" in forgotten or _is_abandoned(cache / name):
                _remove(cache / name)


def _is_abandoned(file: Path) -> bool:
    """By a run that was killed. A recent one may be another command's."""
    return time.time() - stamp_of(file).modified_ns / 1e9 > _ABANDONED_AFTER_S


def _recordings_in(index: sqlite3.Connection) -> int:
    return index.execute("SELECT count(DISTINCT path) FROM samples").fetchone()[0]


def _other_files(cache: Path) -> list[Path]:
    return [*(cache / _REVIEW_FOLDER).glob("*.npz"), *cache.glob(f"{INDEX_FILE}*")]


def _names(cache: Path, pattern: re.Pattern[str]) -> list[str]:
    try:
        return list(filter(pattern.fullmatch, os.listdir(cache)))  # noqa: PTH208
    except FileNotFoundError:
        return []


def _remove(file: Path) -> None:
    with suppress(FileNotFoundError, PermissionError):  # on Windows, while it is being read
        file.unlink()
