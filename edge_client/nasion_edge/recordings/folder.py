"""A site's data folder, as labelled recordings with their subjects."""

import os
from dataclasses import dataclass
from pathlib import Path

from nasion_edge.channel_names import require_eeg
from nasion_edge.recordings.labels.finder import LabelFinder
from nasion_edge.recordings.labels.source import absolute, is_hidden
from nasion_edge.recordings.options import NO_OPTIONS, ReadOptions, options_for, settings_file_for
from nasion_edge.recordings.reading import open_recording, recording_paths
from nasion_edge.recordings.recording import Recording
from nasion_edge.recordings.subjects import subject_of
from nasion_protos.errors import InputError

_LEVELS_ABOVE = 3  # as deep as BIDS goes: sub-01/ses-01/eeg
_BIDS_COPIES = ("derivatives", "sourcedata")


@dataclass(frozen=True)
class Entry:
    recording: Recording
    subject: str
    subject_guessed: bool


@dataclass(frozen=True)
class Skipped:
    path: Path
    reason: str
    """What is wrong and what to do, without `path`."""


@dataclass(frozen=True)
class Archive:
    folder: Path
    options: ReadOptions
    entries: tuple[Entry, ...]
    skipped: tuple[Skipped, ...]
    notes: tuple[str, ...] = ()
    """Oddities of the folder. Each recording has notes of its own."""


def read_recording(path: Path, options: ReadOptions = NO_OPTIONS) -> Recording:
    """One recording, with the settings and labels that lie beside or above it."""
    options = options_for(path, options)
    recording = open_recording(path, options)
    settings_file = settings_file_for(path)
    top = settings_file.parent if settings_file else absolute(path).parents[: _LEVELS_ABOVE + 1][-1]
    return LabelFinder(top, options).labelled(recording)


def scan_folder(folder: Path, options: ReadOptions = NO_OPTIONS) -> Archive:
    """Every usable recording below a folder, in order of path. No samples are kept."""
    if not folder.is_dir():
        problem = "a file, not a folder" if folder.exists() else "no such folder"
        raise InputError(f"{folder}: {problem}. Give the folder that holds the recordings.")
    options = options_for(folder, options)
    finder = LabelFinder(folder, options)
    files, skipped, notes = _walk(folder)
    paths = recording_paths([file for file in files if not finder.is_label_file(file)])
    notes += finder.check_against(paths)
    entries = []
    for path in sorted(paths, key=Path.as_posix):
        try:
            recording = open_recording(path, options)
            require_eeg(recording.channels, str(path))
            subject, guessed = subject_of(path.relative_to(folder), options.subject_pattern)
            entries.append(Entry(finder.labelled(recording), subject, guessed))
        except InputError as error:
            reason = str(error).removeprefix(f"{path}: ")
            reason = reason.removeprefix(f"{path.relative_to(folder).as_posix()}: ")
            skipped.append(Skipped(path, reason))
        except OSError as error:
            skipped.append(_unreadable(path, error))
    skipped.sort(key=lambda each: each.path.as_posix())
    return Archive(folder, options, tuple(entries), tuple(skipped), tuple(notes))


def _walk(top: Path) -> tuple[list[Path], list[Skipped], list[str]]:
    """The visible files, following links to folders but entering no folder twice."""
    files: list[Path] = []
    skipped: list[Skipped] = []
    notes: list[str] = []
    entered: set[Path] = set()
    pending = [top]
    while pending:
        folder = pending.pop()
        if folder.resolve() in entered:
            continue
        entered.add(folder.resolve())
        try:
            with os.scandir(folder) as listing:
                found = {each.name: each for each in listing if not is_hidden(each.name)}
        except OSError as error:
            if folder == top:
                raise InputError(f"{top}: {_unreadable(top, error).reason}") from None
            skipped.append(_unreadable(folder, error))
            continue
        for name in sorted(found, reverse=True):
            path = folder / name
            # os.path answers False where pathlib would raise, as for a link that loops.
            if name in _BIDS_COPIES and "dataset_description.json" in found:
                notes.append(f"{path} is left out: in BIDS it holds copies of the recordings.")
            elif not found[name].is_symlink():
                (pending if found[name].is_dir() else files).append(path)
            elif os.path.isdir(path):  # noqa: PTH112
                pending.insert(0, path)  # last, so that a folder keeps its own name
            else:
                files.append(path)
    return sorted(files), skipped, notes


def _unreadable(path: Path, error: OSError) -> Skipped:
    return Skipped(path, f"{error.strerror or error}. Check the path and its permissions.")
