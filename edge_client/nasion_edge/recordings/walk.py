"""The files below a data folder."""

import os
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

_BIDS_COPIES = ("derivatives", "sourcedata")
_SYSTEM_FOLDERS = {"__MACOSX", "$RECYCLE.BIN", "System Volume Information", "@eaDir"}
_SECOND_NS = 10**9
_FINE_TICK_NS, _COARSE_TICK_NS = _SECOND_NS // 20, 2 * _SECOND_NS  # the latter is FAT's


class Stamp(NamedTuple):
    """What changes when a file does."""

    size: int = -1
    modified_ns: int = 0
    changed_ns: int = 0

    def is_settled(self, now_ns: int) -> bool:
        """False while the file could change again within the same tick of its disk's clock."""
        tick_ns = _FINE_TICK_NS if self.modified_ns % (_SECOND_NS // 100) else _COARSE_TICK_NS
        return abs(now_ns - self.modified_ns) > tick_ns


ABSENT = Stamp()


def stamp_of(file: Path | str | bytes) -> Stamp:
    try:
        status = os.stat(file)  # noqa: PTH116
    except OSError:
        return ABSENT
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@dataclass
class Walk:
    """Paths are kept as text, since pathlib would take most of the time of a large folder's."""

    stamps: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """As plain tuples. Thousands of `Stamp`s would set off a full garbage collection."""
    hidden: list[str] = field(default_factory=list)
    unreadable: dict[Path, OSError] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @cached_property
    def files(self) -> list[Path]:
        return sorted(map(Path, self.stamps), key=Path.as_posix)


def is_hidden(name: str) -> bool:
    """Also Office's lock files, and the folders that archivers and file servers leave."""
    return name.startswith((".", "~$")) or name in _SYSTEM_FOLDERS


def absolute(path: Path) -> Path:
    """Unlike resolve(), this leaves a linked recording in the folder that holds the link."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def walk(top: Path) -> Walk:
    """The visible files, following links to folders but entering no folder twice."""
    result = Walk()
    entered: set[str] = set()
    real_top = top.resolve()
    pending = deque([(str(top), str(real_top))])
    while pending:
        folder, real = pending.pop()
        if real in entered:
            continue
        entered.add(real)
        try:
            with os.scandir(folder) as listing:
                found = {each.name: each for each in listing}
        except OSError as error:
            result.unreadable[Path(folder)] = error
            continue
        for name in sorted(found, reverse=True):
            path = found[name].path
            if is_hidden(name):
                result.hidden.append(path)
            elif name in _BIDS_COPIES and "dataset_description.json" in found:
                note = f"{Path(path)} is left out: in BIDS it holds copies of recordings."
                result.notes.append(note)
            elif not _is_folder(found[name]):
                result.stamps[path] = tuple(stamp_of(path))
            elif not found[name].is_symlink():
                # Windows does not call its junctions links.
                pending.append(
                    (path, os.path.realpath(path) if os.name == "nt" else f"{real}/{name}")
                )
            elif not real_top.is_relative_to(target := os.path.realpath(path)):
                pending.appendleft((path, target))  # last, so that a folder keeps its own name
    return result


def names_in(folder: Path, ending: str = "") -> Mapping[str, tuple[str, ...]]:
    """A folder's names with this ending, by their lower case. It is listed anew if it changed."""
    stamp, now_ns = stamp_of(folder), time.time_ns()
    listing = _names_in if stamp.is_settled(now_ns) else _names_in.__wrapped__
    return listing(absolute(folder), ending, stamp)


@lru_cache(maxsize=32)
def _names_in(folder: Path, ending: str, unchanged_while: Stamp) -> dict[str, tuple[str, ...]]:
    names: dict[str, tuple[str, ...]] = {}
    for name in os.listdir(folder):  # noqa: PTH208
        if (lower := name.casefold()).endswith(ending):
            names[lower] = (*names.get(lower, ()), name)
    return names


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False
