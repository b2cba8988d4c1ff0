"""A site's data folder, as labelled recordings with their subjects."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

from nasion_edge.channels.channel_names import require_eeg
from nasion_edge.recordings.archive.descriptions import Descriptions, Revision, describing
from nasion_edge.recordings.archive.in_progress import being_recorded
from nasion_edge.recordings.archive.index import digest_of
from nasion_edge.recordings.archive.inventory import (
    ListedFile,
    take_inventory,
    unused_beside,
    unused_notes,
)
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
from nasion_edge.recordings.subjects import Subjects
from nasion_edge.recordings.walk import ABSENT, Stamp, Walk, absolute, stamp_of, walk
from nasion_protos.base.errors import InputError

_LEVELS_ABOVE = 3  # as deep as BIDS goes: sub-01/ses-01/eeg
_SCANS_KEPT = 16


@dataclass(frozen=True)
class Entry:
    recording: Recording
    subject: str
    doubt: str
    """If the subject is only a guess: how to settle it."""
    revision: Revision

    @property
    def subject_guessed(self) -> bool:
        return bool(self.doubt)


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
    inventory: tuple[ListedFile, ...] = ()
    state: str = ""
    """Equal for two scans unless a file or an option has changed."""


_last_scans: dict[tuple[Path, Path, Path | None], tuple[Archive, list[Path]]] = {}
"""With the files outside each folder that its scan depends on."""


def read_recording(path: Path, options: ReadOptions = NO_OPTIONS) -> Recording:
    """One recording, with the settings and labels that lie beside or above it."""
    settings_file, given = settings_file_for(path), options
    options = options_for(path, given)
    recording = open_recording(path, options)
    top = absolute(path).parents[: _LEVELS_ABOVE + 1][-1]
    data_folder = settings_file.parent if settings_file and given.labels is None else None
    if data_folder and top.is_relative_to(data_folder):
        top = data_folder
    finder = LabelFinder(top, options, data_folder)
    recording = with_verdicts(finder.labelled(recording))
    notes = (*recording.notes, *finder.leftovers(), *unused_beside(recording, finder))
    return replace(recording, notes=notes)


def scan_folder(
    folder: Path,
    options: ReadOptions = NO_OPTIONS,
    *,
    cache: Path | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Archive:
    """Every usable recording below a folder, in order of path. No samples are kept.

    The index in `cache` answers for unchanged recordings. If nothing has changed since this
    process last scanned the folder, the cost is one look at each file's size and times.
    """
    if not folder.is_dir():
        problem = "a file, not a folder" if folder.exists() else "no such folder"
        raise InputError(f"{folder}: {problem}. Give the folder that holds the recordings.")
    began_ns, found = time.time_ns(), walk(folder)
    if folder in found.unreadable:
        raise InputError(f"{folder}: {_unreadable(folder, found.unreadable[folder]).reason}")
    recording_now = being_recorded(found.hidden)
    found.stamps.update((file, ABSENT) for file in recording_now if file in found.stamps)
    shared = options_for(folder, options)
    inside = digest_of(options, shared, found.stamps, found.notes, [*found.unreadable])

    key = folder, absolute(folder), cache
    last, outside = _last_scans.pop(key, (None, []))
    if last and last.state == digest_of(inside, [*map(stamp_of, outside)], False):
        _last_scans[key] = last, outside
        return last
    with describing(folder, found.files, cache) as descriptions:
        busy = {*map(Path, recording_now)}
        archive, may_mend = _scan(folder, options, found, busy, descriptions, progress)
    files = {file for entry in archive.entries for file in entry.recording.files}
    outside = sorted({*files, *filter(None, [shared.labels])} - {*found.files})
    stamps = [*map(stamp_of, outside)]
    archive = replace(archive, state=digest_of(inside, stamps, may_mend and archive.skipped))
    stamps += map(Stamp._make, found.stamps.values())
    if not may_mend and all(stamp.is_settled(began_ns) for stamp in stamps):
        _last_scans[key] = archive, outside
        for oldest in list(_last_scans)[:-_SCANS_KEPT]:
            _last_scans.pop(oldest, None)
    return archive


def _scan(
    folder: Path,
    given: ReadOptions,
    found: Walk,
    being_written: set[Path],
    descriptions: Descriptions,
    progress: Callable[[int, int], None],
) -> tuple[Archive, bool]:
    """Also whether a file was skipped for a cause that may pass while no file changes."""
    options = options_for(folder, given)
    finder = LabelFinder(folder, options, folder, found.files)
    skipped = [_unreadable(path, error) for path, error in found.unreadable.items()]
    entries, may_mend = [], False
    own_options = lru_cache(maxsize=64)(partial(_own_options, folder, given, options))
    paths = sorted(finder.recordings_among(found.files), key=Path.as_posix)
    relatives = [path.relative_to(folder) for path in paths]
    subjects = Subjects(relatives, options.subject_pattern, bool(options.file_is_subject))
    for done, (path, relative) in enumerate(zip(paths, relatives, strict=True), start=1):
        try:
            if path in being_written:
                raise InputError("still being recorded. It is used once it has ended.")
            recording, revision = descriptions.open(path, own_options(path.parent))
            require_eeg(recording.channels, str(path))
            subject = subjects.of(relative)
            recording = with_verdicts(finder.labelled(recording))
            entries.append(Entry(recording, subject.name, subject.doubt, revision))
        except InputError as error:
            reason = str(error).removeprefix(f"{path}: ").removeprefix(f"{relative.as_posix()}: ")
            skipped.append(Skipped(path, reason))
            may_mend |= _may_mend(error.__cause__ or error.__context__)
        except OSError as error:
            skipped.append(_unreadable(path, error))
            may_mend |= _may_mend(error)
        progress(done, len(paths))
    known = rest_unreviewed([entry.recording for entry in entries])
    entries = [replace(entry, recording=each) for entry, each in zip(entries, known, strict=True)]
    skipped.sort(key=lambda each: each.path.as_posix())
    inventory = take_inventory(found, known, {each.path: each.reason for each in skipped}, finder)
    notes = [*found.notes, *finder.notes, *unused_notes(inventory, folder)]
    if not settings_file_for(folder) and (above := settings_file_for(folder / SETTINGS_FILE)):
        notes.append(f"{above} is not used, since it lies above {folder}. Copy it there to use it.")
    archive = Archive(folder, options, tuple(entries), tuple(skipped), tuple(notes), inventory)
    return archive, may_mend


def _may_mend(cause: BaseException | None) -> bool:
    """As a network disk's faults do. A new permission or a restored file changes a stamp."""
    return isinstance(cause, OSError) and not isinstance(cause, PermissionError | FileNotFoundError)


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
