"""A site's data folder, as labelled recordings with their subjects."""

from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from nasion_edge.channels.channel_names import require_eeg
from nasion_edge.recordings.archive.in_progress import is_being_recorded
from nasion_edge.recordings.archive.open_cache import opener
from nasion_edge.recordings.labels.finder import LabelFinder
from nasion_edge.recordings.labels.verdicts import rest_unreviewed, with_verdicts
from nasion_edge.recordings.options import (
    NO_OPTIONS,
    SETTINGS_FILE,
    ReadOptions,
    options_for,
    settings_file_for,
)
from nasion_edge.recordings.reading import open_recording
from nasion_edge.recordings.recording import Recording
from nasion_edge.recordings.subjects import subject_of
from nasion_edge.recordings.walk import absolute, walk
from nasion_protos.base.errors import InputError

_LEVELS_ABOVE = 3  # as deep as BIDS goes: sub-01/ses-01/eeg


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
    settings_file, given = settings_file_for(path), options
    options = options_for(path, given)
    recording = open_recording(path, options)
    top = absolute(path).parents[: _LEVELS_ABOVE + 1][-1]
    data_folder = settings_file.parent if settings_file and given.labels is None else None
    if data_folder and top.is_relative_to(data_folder):
        top = data_folder
    return with_verdicts(LabelFinder(top, options, data_folder).labelled(recording))


def scan_folder(folder: Path, options: ReadOptions = NO_OPTIONS) -> Archive:
    """Every usable recording below a folder, in order of path. No samples are kept."""
    if not folder.is_dir():
        problem = "a file, not a folder" if folder.exists() else "no such folder"
        raise InputError(f"{folder}: {problem}. Give the folder that holds the recordings.")
    given, options = options, options_for(folder, options)
    finder = LabelFinder(folder, options, folder)
    found = walk(folder)
    skipped = [_unreadable(path, error) for path, error in found.unreadable.items()]
    if folder in found.unreadable:
        raise InputError(f"{folder}: {skipped[0].reason}")
    entries = []
    open_once = opener(folder, found.files)
    own_options = cache(partial(_own_options, folder, given, options))
    for path in sorted(finder.recordings_among(found.files), key=Path.as_posix):
        relative = path.relative_to(folder)
        try:
            if is_being_recorded(path):
                raise InputError("still being recorded. It is used once it has ended.")
            recording = open_once(path, own_options(path.parent))
            require_eeg(recording.channels, str(path))
            subject, guessed = subject_of(relative, options.subject_pattern)
            guessed &= not options.file_is_subject
            entries.append(Entry(with_verdicts(finder.labelled(recording)), subject, guessed))
        except InputError as error:
            reason = str(error).removeprefix(f"{path}: ").removeprefix(f"{relative.as_posix()}: ")
            skipped.append(Skipped(path, reason))
        except OSError as error:
            skipped.append(_unreadable(path, error))
    known = rest_unreviewed([entry.recording for entry in entries])
    entries = [replace(entry, recording=each) for entry, each in zip(entries, known, strict=True)]
    skipped.sort(key=lambda each: each.path.as_posix())
    notes = found.notes + finder.notes(found.files, [each.path for each in skipped])
    if not settings_file_for(folder) and (above := settings_file_for(folder / SETTINGS_FILE)):
        notes.append(f"{above} is not used, since it lies above {folder}. Copy it there to use it.")
    return Archive(folder, options, tuple(entries), tuple(skipped), tuple(notes))


def _own_options(top: Path, given: ReadOptions, shared: ReadOptions, folder: Path) -> ReadOptions:
    """A subfolder's own nasion.toml describes its amplifier, as it does for a single file."""
    file = settings_file_for(folder / SETTINGS_FILE)
    if file is None or absolute(top) not in file.parent.parents:
        return shared
    own = options_for(file, given)
    for key in ("labels", "subject_pattern", "file_is_subject"):
        if getattr(own, key) not in (None, getattr(shared, key)):
            raise InputError(f"{file}: {key} is for the whole folder. Set it in {top / file.name}.")
    return own


def _unreadable(path: Path, error: OSError) -> Skipped:
    where = f"{error.filename}: " if error.filename not in {None, str(path)} else ""
    return Skipped(path, f"{where}{error.strerror or error}. Check the path and its permissions.")
