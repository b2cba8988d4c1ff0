"""Which rows of a typed label table belong to which recording."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath

from nasion_edge.recordings.labels.names import (
    is_named_like_labels,
    name_key,
    owner_named_in,
    slip_for,
)
from nasion_edge.recordings.labels.tables.columns import NotLabelsError
from nasion_edge.recordings.labels.tables.typed import LabelTable, read_label_table
from nasion_edge.recordings.tables import Row
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

_NAMES_SHOWN = 50


@dataclass(frozen=True)
class Candidate:
    """A recording that a table may speak of."""

    path: Path
    folders: tuple[str, ...]
    """Folded, from the table's scope down."""
    subjects: frozenset[str]
    """The name keys that its subject may go by."""

    @cached_property
    def key(self) -> str:
        return name_key(self.path.stem)


@dataclass
class Assignment:
    source: LabelTable | None = None
    rows: dict[Path, list[Row]] = field(default_factory=lambda: defaultdict(list))
    shared: set[Path] = field(default_factory=set)
    """Recordings whose rows name a subject who has other recordings too."""
    problems: dict[Path, str] = field(default_factory=dict)
    """Recordings whose labels cannot be trusted, and why."""
    notes: list[str] = field(default_factory=list)


def assign(
    file: Path, candidates: Sequence[Candidate], *, complete: bool = True, owner: str = ""
) -> Assignment:
    """Share out a table's rows. Unless `complete`, it may also name recordings not given here."""
    owner = owner or owner_named_in(file)
    owners = [c for c in candidates if c.key == owner]
    owners = [c for c in owners if c.path.parent == file.parent] or owners
    try:
        source = read_label_table(file)
    except InputError as error:
        if not owners:
            raise
        return Assignment(problems={each.path: str(error) for each in owners})
    result = Assignment(source)
    if source.columns.file or (source.columns.subject and not owners):
        _by_name(result, source, candidates, complete)
        return result
    # "labels (1).csv" and "labels - Copy.csv" name nobody, unlike "night5_labels.csv".
    if not complete or not is_named_like_labels(file) or re.fullmatch(r"(copy|[\W\d_])*", owner):
        owners = owners or list(candidates)
    owners = owners or [c for c in candidates if owner in c.subjects or _begins(c.path.stem, owner)]
    rows = source.table.rows
    if len(owners) == 1 or (owners and not source.columns.start and len(rows) == 1):
        result.rows.update({each.path: list(rows) for each in owners})
    elif not owners and _is_another_recording(owner, candidates):
        result.notes.append(f"{file} is not used: the recording that it is named after is absent.")
    elif rows:
        problem = (
            f"{file}: does not say which recording each row is for. Add a file column, or name "
            "it after its recording, as in night_labels.csv."
        )
        result.problems = {each.path: problem for each in owners or candidates}
    return result


def _is_another_recording(name: str, candidates: Sequence[Candidate]) -> bool:
    """Whether the name is one of a numbered series, with a number that no recording here has."""
    stems = [each.key for each in candidates]
    series = {re.sub(r"\d+", "#", stem) for stem in stems}
    return re.sub(r"\d+", "#", name) in series and not slip_for(name, stems)


def _begins(stem: str, owner: str) -> bool:
    return bool(re.match(rf"{re.escape(owner)}(?!\d)", name_key(stem)))


def _by_name(
    result: Assignment, source: LabelTable, candidates: Sequence[Candidate], complete: bool
) -> None:
    table, columns = source.table, source.columns
    by_stem: dict[str, list[Candidate]] = defaultdict(list)
    by_subject: dict[str, list[Candidate]] = defaultdict(list)
    for each in candidates:
        by_stem[each.key].append(each)
        for subject in each.subjects:
            by_subject[subject].append(each)
    subjects_of_file: dict[str, set[str]] = defaultdict(set)
    for row in table.rows:
        subjects_of_file[folded(row.get(columns.file))].add(row.get(columns.subject))

    # A subject column may also hold hospital numbers, which say nothing of folders.
    folders = {name_key(folder) for each in candidates for folder in each.folders}
    names_folders = any(name_key(row.get(columns.subject)) in folders for row in table.rows)

    strays: dict[str, Row] = {}
    nameless = []
    for row in table.rows:
        name, subject = row.get(columns.file), row.get(columns.subject)
        if not name and (not subject or (columns.file and row.get(columns.start))):
            if row.get(columns.start) or row.get(columns.label):
                raise InputError(
                    f"{table.where(row)}: the {'file' if columns.file else 'subject'} is missing. "
                    "Fill it in on every row."
                )
            if any(map(row.get, table.columns)):
                nameless.append(row)
            continue
        if not name:
            found = by_subject.get(name_key(subject), [])
            result.shared.update(each.path for each in found if len(found) > 1)
        else:
            found = _files_named(name, by_stem)
            is_common = len(found) > 1 or len(subjects_of_file[folded(name)] - {""}) > 1
            if subject and (is_common or (names_folders and all(each.folders for each in found))):
                found = [each for each in found if name_key(subject) in each.subjects]
        for each in found:
            result.rows[each.path].append(row)
            if name and len(found) > 1:
                result.problems[each.path] = (
                    f'{table.where(row)}: "{name}" is ambiguous, since {len(found)} recordings '
                    "have that name. Put its folder before it, or add a subject column."
                )
        if not found:
            strays.setdefault(name or subject, row)
    if nameless:
        result.notes.append(
            f"{table.where(nameless[0])}: the row names no recording, and is not used "
            f"({len(nameless):,} such rows)."
        )
    if strays and complete:
        _report_strays(result, source, strays, by_stem if columns.file else by_subject)


def _files_named(name: str, by_stem: Mapping[str, Sequence[Candidate]]) -> list[Candidate]:
    """The recordings that fit a name best. It may have any extension, and any root before it."""
    typed = PurePosixPath(folded(name).replace("\\", "/"))
    folders = [part for part in typed.parent.parts if part not in {"/", ".."}]
    merits = {}
    for each in by_stem.get(name_key(typed.name)) or by_stem.get(name_key(typed.stem), []):
        common = min(len(folders), len(each.folders))
        if not common or tuple(folders[-common:]) == each.folders[-common:]:
            whole_path = bool(folders) and tuple(folders) == each.folders
            merits[each] = (common, whole_path, folded(each.path.name) == typed.name)
    return [each for each, merit in merits.items() if merit == max(merits.values())]


def _report_strays(
    result: Assignment,
    source: LabelTable,
    strays: Mapping[str, Row],
    known: Mapping[str, Sequence[Candidate]],
) -> None:
    """A misspelt name would leave its recording without its seizure, so that one is held back."""
    table = source.table
    listed = ", ".join(f'"{name}"' for name in list(strays)[:_NAMES_SHOWN]) + ", …" * (
        len(strays) > _NAMES_SHOWN
    )
    for name, row in strays.items():
        stem = PurePosixPath(name.replace("\\", "/")).stem
        meant = slip_for(name_key(stem), known)
        for each in known[meant] if meant else []:
            # A known name under another folder or subject may well be another recording.
            if meant != name_key(stem) or each.path not in result.rows:
                result.problems[each.path] = (
                    f'{table.where(row)}: no recording is named "{name}", which may mean '
                    f"{each.path.name}. Correct the row, or remove it."
                )
    if not result.rows and not result.problems:
        raise NotLabelsError(
            f"{table.path}: none of its names ({listed}) is a recording or subject here. "
            "Use the names of the files, or rename the table if it holds no labels."
        )
    result.notes.append(f"{table.path}: {len(strays)} of its names match no recording: {listed}.")
