"""What every source of labels is given, and what it gives back."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import Any, TypeVar

from nasion_edge.recordings.recording import Event
from nasion_edge.recordings.walk import absolute, is_hidden
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import encoding_of, folded

Parsed = TypeVar("Parsed")


@dataclass(frozen=True)
class Labels:
    """What one file says of one recording."""

    file: Path
    events: tuple[Event, ...]
    notes: tuple[str, ...] = ()
    unread: bool = False
    """The file has events in a form that we cannot read, so another source must give them."""
    repeated_in: tuple[Path, ...] = ()
    """Files that a corpus publishes beside it, with the same events in another form."""


def first_lines(path: Path) -> list[str]:
    """A glance at a file of any size, to tell what kind it is."""
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError:
        return []  # whoever reads it in earnest reports that
    return start.decode(encoding_of(start), "replace").splitlines()


class EnclosingFolders:
    """The folders from a recording up to `top`, each listed once and each file parsed once."""

    def __init__(self, top: Path, all_files: Sequence[Path] = ()) -> None:
        self.top = absolute(top)
        self.all_files = all_files
        """Of the data folder, when all of it is scanned."""
        self._parsed: dict[Hashable, Any] = {}
        self._picked: dict[tuple[Callable[[Path], bool], Path], list[Path]] = {}

    def folders_of(self, recording: Path) -> list[Path]:
        """Nearest first."""
        parents = absolute(recording).parents
        return list(parents[: len(parents) - len(self.top.parents)])

    def files_in(self, folder: Path) -> dict[str, Path]:
        """By folded name."""
        return self.parsed(_files_in, absolute(folder))

    def files_like(self, test: Callable[[Path], bool], folder: Path) -> list[Path]:
        if (test, folder) not in self._picked:
            self._picked[test, folder] = list(filter(test, self.files_in(folder).values()))
        return self._picked[test, folder]

    def beside(self, recording: Path, name: str) -> Path | None:
        return self.files_in(recording.parent).get(folded(name))

    def parsed(self, parse: Callable[[Path], Parsed], path: Path) -> Parsed:
        return self.remembered((parse, path), partial(parse, path))

    def remembered(self, key: Hashable, work: Callable[[], Parsed]) -> Parsed:
        if key not in self._parsed:
            try:
                self._parsed[key] = work()
            except InputError as error:
                self._parsed[key] = error
        result = self._parsed[key]
        if isinstance(result, InputError):
            raise result.with_traceback(None)
        return result


def _files_in(folder: Path) -> dict[str, Path]:
    try:
        with os.scandir(folder) as found:
            names = [each.name for each in found if not is_hidden(each.name)]
    except PermissionError:  # a folder that may be crossed but not listed
        return {}
    files = (folder / name for name in sorted(names))
    return {folded(file.name): file for file in filterfalse(os.path.isdir, files)}
