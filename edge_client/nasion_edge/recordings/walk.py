"""The files below a data folder."""

import os
from dataclasses import dataclass, field
from pathlib import Path

_BIDS_COPIES = ("derivatives", "sourcedata")
_SYSTEM_FOLDERS = {"__MACOSX", "$RECYCLE.BIN", "System Volume Information", "@eaDir"}


@dataclass
class Walk:
    files: list[Path] = field(default_factory=list)
    unreadable: dict[Path, OSError] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def is_hidden(name: str) -> bool:
    """Also Office's lock files, and the folders that archivers and file servers leave."""
    return name.startswith((".", "~$")) or name in _SYSTEM_FOLDERS


def absolute(path: Path) -> Path:
    """Unlike resolve(), this leaves a linked recording in the folder that holds the link."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def walk(top: Path) -> Walk:
    """The visible files in order, following links to folders but entering no folder twice."""
    result = Walk()
    entered: set[Path] = set()
    pending = [top]
    while pending:
        folder = pending.pop()
        if (real := folder.resolve()) in entered:
            continue
        entered.add(real)
        try:
            with os.scandir(folder) as listing:
                found = {each.name: each for each in listing if not is_hidden(each.name)}
        except OSError as error:
            result.unreadable[folder] = error
            continue
        for name in sorted(found, reverse=True):
            path = folder / name
            if name in _BIDS_COPIES and "dataset_description.json" in found:
                result.notes.append(f"{path} is left out: in BIDS it holds copies of recordings.")
            elif not os.path.isdir(path):  # noqa: PTH112  (pathlib would raise where this says no)
                result.files.append(path)
            elif not found[name].is_symlink():
                pending.append(path)
            elif not top.resolve().is_relative_to(path.resolve()):
                pending.insert(0, path)  # last, so that a folder keeps its own name
    result.files.sort(key=Path.as_posix)
    return result
