"""Every file of a data folder is used, known to be irrelevant, or named with what to do."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from nasion_edge.recordings.formats.registry import is_entry_point, is_part
from nasion_edge.recordings.formats.text.columns import holds_a_recording
from nasion_edge.recordings.labels.corpora.bids import is_events_file, is_prediction
from nasion_edge.recordings.labels.finder import LabelFinder, is_label_file
from nasion_edge.recordings.labels.names import (
    TABLE_SUFFIXES,
    is_named_like_labels,
    name_key,
    owner_named_in,
)
from nasion_edge.recordings.labels.tables.search import is_named_like_output
from nasion_edge.recordings.labels.verdicts import review_path
from nasion_edge.recordings.options import SETTINGS_FILE, settings_file_for
from nasion_edge.recordings.recording import Recording
from nasion_edge.recordings.tables import read_lines
from nasion_edge.recordings.walk import Walk, absolute, names_in
from nasion_protos.base.errors import InputError

Group = Literal["used", "irrelevant", "skipped", "unused"]

_NAMES_SHOWN = 10
_IRRELEVANT = {
    "videos, pictures and sounds": r".*\.(avi|mp4|m4v|mov|mpe?g|m2t|wmv|mkv|jpe?g|png|gif|bmp|"
    r"tiff?|svg|wav|mp3|dcm|nii|nii\.gz)",
    "programs and models": r".*\.(py|pyc|ipynb|m|r|sh|bat|exe|dll|lnk|onnx)",
    "descriptions of the data set": r"(readme|licen[cs]e|changes|citation|(sha\d+|md5)sums?|"
    r"records|annotators)([._-].*)?|index\.html|robots\.txt",
    "BIDS metadata": r"dataset_description\.json|participants\.(tsv|json)|(.*_)?(scans|sessions|"
    r"electrodes|channels)\.(tsv|json)|(.*_)?(eeg|events|coordsystem)\.json",
    "files of the operating system": r"thumbs\.db|desktop\.ini",
    "Nasion's own output": r".*_predictions\.tsv|.*_alarms\.tsv",
}
_DOCUMENT = re.compile(r".*\.(pdf|docx?|odt|rtf|pptx?|md|html?)")
_PACKED = re.compile(r".*\.(zip|7z|rar|tar|tgz|gz|bz2|xz)")
_NIHON_KOHDEN_EXTRAS = {".11d", ".bft", ".cn2", ".cn3", ".eg2", ".vf2", ".trd"}
_NATUS_PARTS = {".ent", ".etc", ".snc", ".stc", ".vtc", ".vt2", ".epo"}
_AS_LABELS = (
    "If events are listed there, put them in labels.csv under the headings file, start, end and "
    "label"
)


@dataclass(frozen=True)
class ListedFile:
    path: Path
    group: Group
    why: str
    """What it is. For an unused file, also what to do."""


def take_inventory(
    found: Walk, recordings: Sequence[Recording], skipped: Mapping[Path, str], finder: LabelFinder
) -> tuple[ListedFile, ...]:
    known: dict[Path, tuple[Group, str]] = {}
    for table, why in finder.refusals.items():
        known[table] = "unused", f"It looks like a table of events, but has a fault: {why}"
    # A reason that stems from a file of labels begins with its path.
    faulty = {re.split(r": |, line \d", reason, maxsplit=1)[0] for reason in skipped.values()}
    known |= {absolute(Path(file)): ("skipped", "labels with a fault") for file in faulty}
    known |= dict.fromkeys(finder.repeats, ("irrelevant", "labels that a used file gives too"))
    known |= dict.fromkeys(finder.used, ("used", "labels"))
    for recording in recordings:
        known |= dict.fromkeys(map(absolute, recording.files), ("used", "recordings"))
        known[absolute(review_path(recording.path))] = "used", "labels"
    left_out = {absolute(path) for path in skipped}
    known |= dict.fromkeys(left_out, ("skipped", "recordings"))
    judge = _Judge({absolute(each.path) for each in recordings}, left_out)
    listed = [
        ListedFile(Path(file), "irrelevant", "hidden files and folders") for file in found.hidden
    ]
    for file in found.files:
        listed.append(ListedFile(file, *(known.get(path := absolute(file)) or judge.of(path))))
    return tuple(sorted(listed, key=lambda each: each.path.as_posix()))


def unused_notes(inventory: Sequence[ListedFile], folder: Path) -> Iterator[str]:
    by_reason = defaultdict(list)
    for each in inventory:
        if each.group == "unused":
            by_reason[each.why].append(str(each.path))
    for why, paths in by_reason.items():
        more = f" and {len(paths) - _NAMES_SHOWN:,} more (see `nasion inspect {folder} --json`)"
        names = ", ".join(paths[:_NAMES_SHOWN]) + more * (len(paths) > _NAMES_SHOWN)
        yield f"{names}: not used. {why}."


def unused_beside(recording: Recording, finder: LabelFinder) -> Iterator[str]:
    """For a recording that is read on its own: notes on the files that share its name."""
    path = absolute(recording.path)
    own, key = {*map(absolute, recording.files), path, review_path(path)}, name_key(path.stem)
    for name in sorted(name for names in names_in(path.parent).values() for name in names):
        file = path.with_name(name)
        if key in name.casefold() and key == owner_named_in(file) and file.is_file():
            is_known = file in own or file in finder.used or file in finder.repeats
            is_other_format = is_entry_point(file) and file.suffix.lower() not in TABLE_SUFFIXES
            if not (is_known or is_other_format or is_part(file)):
                group, why = _Judge({path}, set()).of(file)
                yield from [f"{name}: not used. {why}."] * (group == "unused")


class _Judge:
    """Of the files that no recording and no source of labels has claimed."""

    def __init__(self, used: set[Path], skipped: set[Path]) -> None:
        self._used = {(path.parent, name_key(path.stem)) for path in used}
        self._skipped = {(path.parent, name_key(path.stem)) for path in skipped}
        self._names = {name for _, name in self._used | self._skipped}
        self._folders_skipped = {path.parent for path in skipped}

    def of(self, file: Path) -> tuple[Group, str]:
        name, suffix = file.name.casefold(), file.suffix.casefold()
        if name.removesuffix(".txt") == SETTINGS_FILE:
            if settings_file_for(file) == file:
                return "used", "settings"
            return "unused", f"Settings are read from one file, called exactly {SETTINGS_FILE}"
        if is_events_file(file) and is_prediction(file):
            return "irrelevant", "Nasion's own output"
        for what, pattern in _IRRELEVANT.items():
            if re.fullmatch(pattern, name):
                return "irrelevant", what
        stems = {(file.parent, key) for key in (name_key(file.stem), owner_named_in(file))}
        is_beside = not stems.isdisjoint(self._used)
        is_orphaned = not is_beside and not stems.isdisjoint(self._skipped)
        if is_orphaned and (is_part(file) or is_label_file(file) or is_named_like_labels(file)):
            return "skipped", "files of skipped recordings"
        if suffix in _NATUS_PARTS and file.parent in self._folders_skipped:
            return "skipped", "files of skipped recordings"
        if is_beside and suffix in _NIHON_KOHDEN_EXTRAS:
            return "irrelevant", "a recorder's display settings and indexes"
        if _DOCUMENT.fullmatch(name):
            if not (is_beside or is_named_like_labels(file.with_suffix(".csv"))):
                return "irrelevant", "documents"
            return "unused", f"Documents are not read. {_AS_LABELS}"
        return "unused", self._advice(file, is_beside)

    def _advice(self, file: Path, is_beside: bool) -> str:
        is_table = file.suffix.lower() in TABLE_SUFFIXES
        if is_label_file(file):
            return "Such labels belong to no recording. Give each the name of its own"
        if is_beside and (holds_a_recording(file) if is_table else is_entry_point(file)):
            return (
                "It is taken for a copy of the recording of that name. If it is another "
                "recording, rename it"
            )
        if is_table and is_named_like_output(file):
            return "By its name it is a result or a draft. If it holds labels, call it labels.csv"
        if is_table and self._names_recordings(file):
            return f"It names recordings, but gives no labels that can be used. {_AS_LABELS}"
        if is_beside:
            return (
                f"It is named after a recording, but gives no labels that can be read. {_AS_LABELS}"
            )
        if is_table:
            return f"No recording or labels were found in it. {_AS_LABELS}"
        if _PACKED.fullmatch(file.name.casefold()):
            return "Packed files are not opened. Unpack those that hold recordings or labels"
        if is_part(file):
            return "It may be a part of a recording whose header is absent. Copy that here"
        return "The kind of file is unknown. If it holds EEG, export that as EDF+"

    def _names_recordings(self, table: Path) -> bool:
        try:
            lines = read_lines(table)[0]
        except InputError:
            return False
        cells = {
            cell.replace("\\", "/").rpartition("/")[2] for line in lines for cell in line.cells
        }
        names = {name for cell in cells for name in (cell, cell.rpartition(".")[0])}
        return not self._names.isdisjoint(map(name_key, names))
