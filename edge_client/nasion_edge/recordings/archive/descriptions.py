"""Recordings as the index describes them, so that an unchanged one is not opened again."""

import json
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from nasion_edge.channels.channel import Channel
from nasion_edge.recordings import glances
from nasion_edge.recordings.archive.index import (
    digest_of,
    key_of,
    open_index,
    range_below,
    readers_version,
)
from nasion_edge.recordings.formats.registry import is_entry_point, is_part, is_sidecar
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.reading import open_recording, reopening
from nasion_edge.recordings.recording import Event, Recording
from nasion_edge.recordings.walk import Stamp, absolute, stamp_of
from nasion_protos.base.errors import InputError

_SAVE_EVERY_S = 2.0
_DESCRIPTION = "description"
_AS_THEY_ARE = ("rate_hz", "duration_s", "gaps_s", "opening")


@dataclass(frozen=True)
class Revision:
    """The state of a recording's files, and the options that they were read with."""

    options: str
    stamps: tuple[tuple[str, Stamp], ...]
    """By absolute path."""
    is_settled: bool
    """Whether any later change is sure to show in the stamps."""

    def is_current(self) -> bool:
        return all(stamp_of(file) == stamp for file, stamp in self.stamps)


class Descriptions:
    """Of the files of one scan."""

    def __init__(self, index: sqlite3.Connection, files: Sequence[Path]) -> None:
        self._index = index
        self._unsaved: dict[tuple[bytes, str], tuple[str, str]] = {}
        self._saved_at = time.monotonic()
        # A header may name a part of any name, so those that share no header's count for all.
        stems = {_stem(file) for file in files if is_entry_point(file)}
        self._parts: dict[object, list[Path]] = defaultdict(list)
        self._sidecars: dict[Path, list[Path]] = defaultdict(list)
        for file in files:
            if is_part(file):
                self._parts[_stem(file) if _stem(file) in stems else file.parent].append(file)
            elif is_sidecar(file):
                self._sidecars[file.parent].append(file)
        self._shared: dict[Path, str] = {}

    def open(self, path: Path, options: ReadOptions) -> tuple[Recording, Revision]:
        """`open_recording`, without the work if none of the recording's files has changed."""
        began_ns, read_with = time.time_ns(), digest_of(options.as_they_shape_samples())
        own = [stamp_of(file) for file in (path, *self._parts.get(_stem(path), ()))]
        true_while = digest_of(read_with, own, self._shared_state(path.parent))
        found = self._recall(path, _DESCRIPTION, true_while)
        if found is None or not _revision(found, read_with, began_ns).is_current():
            found = _described(path, options)
            stamps = [*own, *(Stamp(*stamp) for _, stamp in found["files"])]
            is_settled = all(stamp.is_settled(began_ns) for stamp in stamps)
            # Noted in any case, so that what the file said before is gone.
            self._note(path, _DESCRIPTION, true_while if is_settled else "never", found)
        if "problem" in found:
            raise InputError(found["problem"])
        return _recording(path, options, found), _revision(found, read_with, began_ns)

    def glance(self, look: Callable[[Path], Any], path: Path) -> Any:
        began_ns, stamp = time.time_ns(), stamp_of(path)
        if (answer := self._recall(path, look.__name__, repr(stamp))) is None:
            answer = look(path)
            if stamp.is_settled(began_ns):
                self._note(path, look.__name__, repr(stamp), answer)
        return answer

    def save(self) -> None:
        rows = [(*key, *row) for key, row in self._unsaved.items()]
        with self._index:
            self._index.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?, ?, ?)", rows)
        self._unsaved.clear()
        self._saved_at = time.monotonic()

    def _shared_state(self, folder: Path) -> str:
        if folder not in self._shared:
            above = (self._sidecars.get(each, ()) for each in (folder, *folder.parents))
            files = [*self._parts.get(folder, ()), *(file for each in above for file in each)]
            self._shared[folder] = digest_of([(file.name, stamp_of(file)) for file in files])
        return self._shared[folder]

    def _recall(self, path: Path, kind: str, true_while: str) -> Any:
        key, query = (
            (key_of(path), kind),
            "SELECT true_while, value FROM facts WHERE path = ? AND kind = ?",
        )
        row = self._unsaved.get(key) or self._index.execute(query, key).fetchone()
        return json.loads(row[1]) if row and row[0] == readers_version() + true_while else None

    def _note(self, path: Path, kind: str, true_while: str, value: object) -> None:
        self._unsaved[key_of(path), kind] = readers_version() + true_while, json.dumps(value)
        if time.monotonic() - self._saved_at > _SAVE_EVERY_S:
            self.save()


@contextmanager
def describing(top: Path, files: Sequence[Path], cache: Path | None) -> Iterator[Descriptions]:
    """For the scan of `top`, which holds these files. What is known of any other there goes."""
    with open_index(cache) as index:
        query = "SELECT DISTINCT path FROM facts WHERE path >= ? AND path < ?"
        gone = {*index.execute(query, range_below(top))} - {(key_of(file),) for file in files}
        with index:
            index.executemany("DELETE FROM facts WHERE path = ?", gone)
        descriptions = Descriptions(index, files)
        token = glances.memory.set(descriptions.glance)
        try:
            yield descriptions
        finally:
            glances.memory.reset(token)
            descriptions.save()


def _stem(file: Path) -> tuple[Path, str]:
    return file.parent, file.stem.casefold()


def _described(path: Path, options: ReadOptions) -> dict[str, Any]:
    before = stamp_of(path)
    try:
        recording = open_recording(path, options)
    except InputError as error:
        if isinstance(error.__cause__ or error.__context__, OSError):
            raise  # a permission or a network disk may mend while the file stays as it is
        return {"files": [], "problem": str(error).removeprefix(f"{path}: ")}
    return {name: getattr(recording, name) for name in _AS_THEY_ARE} | {
        "files": [
            (str(absolute(file)), before if file == path else stamp_of(file))
            for file in recording.files
        ],
        "channels": json.dumps([astuple(channel) for channel in recording.channels]),
        "events": [(each.onset_s, each.duration_s, each.label) for each in recording.events],
        "notes": recording.notes,
        "started_at": recording.started_at and recording.started_at.isoformat(),
    }


def _revision(found: dict[str, Any], options: str, now_ns: int) -> Revision:
    stamps = tuple((file, Stamp(*stamp)) for file, stamp in found["files"])
    return Revision(options, stamps, all(stamp.is_settled(now_ns) for _, stamp in stamps))


def _recording(path: Path, options: ReadOptions, found: dict[str, Any]) -> Recording:
    folder, files = absolute(path.parent), (Path(file) for file, _ in found["files"])
    return Recording(
        path,
        tuple(path.parent / file.name if file.parent == folder else file for file in files),
        _channels(found["channels"]),
        events=tuple(Event(*event) for event in found["events"]),
        notes=tuple(found["notes"]),
        started_at=found["started_at"] and datetime.fromisoformat(found["started_at"]),
        **{name: found[name] for name in _AS_THEY_ARE},
        **reopening(path, options),
    )


@lru_cache(maxsize=256)
def _channels(described: str) -> tuple[Channel, ...]:
    """An archive has few montages, and its recordings share them."""
    return tuple(Channel(*channel) for channel in json.loads(described))
