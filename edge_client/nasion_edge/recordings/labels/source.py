"""What every source of labels is given, and what it gives back."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from nasion_edge.recordings.recording import Event
from nasion_protos.errors import InputError
from nasion_protos.text import folded

Parsed = TypeVar("Parsed")


@dataclass(frozen=True)
class Labels:
    """What one file says of one recording."""

    file: Path
    events: tuple[Event, ...]
    notes: tuple[str, ...] = ()


def is_hidden(name: str) -> bool:
    """Also Office's lock files, and the folders that archivers and file servers leave."""
    return name.startswith((".", "~$")) or name in {
        "__MACOSX",
        "$RECYCLE.BIN",
        "System Volume Information",
        "@eaDir",
    }


def absolute(path: Path) -> Path:
    """Unlike resolve(), this leaves a linked recording in the folder that holds the link."""
    return Path(os.path.abspath(path))  # noqa: PTH100


class Surroundings:
    """The folders from a recording up to `top`, each listed once and each file parsed once."""

    def __init__(self, top: Path) -> None:
        self.top = absolute(top)
        self._parsed: dict[tuple[Callable[[Path], Any], Path], Any] = {}

    def folders_of(self, recording: Path) -> list[Path]:
        """Nearest first."""
        return [folder for folder in absolute(recording).parents if folder.is_relative_to(self.top)]

    def files_in(self, folder: Path) -> dict[str, Path]:
        """By folded name."""
        return self.parsed(_files_in, absolute(folder))

    def beside(self, recording: Path, name: str) -> Path | None:
        return self.files_in(recording.parent).get(folded(name))

    def parsed(self, parse: Callable[[Path], Parsed], path: Path) -> Parsed:
        if (parse, path) not in self._parsed:
            try:
                self._parsed[parse, path] = parse(path)
            except InputError as error:
                self._parsed[parse, path] = error
        result = self._parsed[parse, path]
        if isinstance(result, InputError):
            raise result.with_traceback(None)
        return result


def _files_in(folder: Path) -> dict[str, Path]:
    try:
        with os.scandir(folder) as found:
            names = [each.name for each in found if not is_hidden(each.name) and not each.is_dir()]
    except PermissionError:  # a folder that may be crossed but not listed
        return {}
    return {folded(name): folder / name for name in sorted(names)}
