"""Which tables beside or above a recording hold its labels."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from nasion_edge.recordings.formats.text.columns import holds_a_recording
from nasion_edge.recordings.glances import glance
from nasion_edge.recordings.labels.corpora.bids import is_events_file
from nasion_edge.recordings.labels.corpora.chbmit import is_summary
from nasion_edge.recordings.labels.corpora.siena import is_seizure_list
from nasion_edge.recordings.labels.corpora.tuh import is_tuh_file
from nasion_edge.recordings.labels.names import TABLE_SUFFIXES, is_named_like_labels, name_key
from nasion_edge.recordings.labels.source import EnclosingFolders, Labels, first_lines
from nasion_edge.recordings.labels.tables.assignment import Assignment, Candidate, assign
from nasion_edge.recordings.labels.tables.columns import DESCRIPTIVE, NotLabelsError, role_of
from nasion_edge.recordings.labels.tables.leftovers import leftover_notes
from nasion_edge.recordings.labels.tables.typed import read_label_table, typed_labels
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.recording import Recording
from nasion_edge.recordings.subjects import Subjects
from nasion_edge.recordings.tables import heading, read_table
from nasion_edge.recordings.walk import absolute, stamp_of, walk
from nasion_edge.recordings.workbooks import is_workbook
from nasion_protos.base.electrodes import electrode_named
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

_LARGEST_WORKBOOK_TRIED_BYTES = 2**20
_NOT_THE_TRUTH = re.compile(
    r"predict|detect|alarm|output|result|(^|[\W_])(old|alt|backup|bak|draft|copy|auto)([\W_]|$)"
)


class TableSearch:
    """Above the `data_folder`, or where none is known, a table may be anybody's."""

    def __init__(
        self,
        around: EnclosingFolders,
        options: ReadOptions,
        data_folder: Path | None,
        recordings_among: Callable[[Sequence[Path]], list[Path]],
    ) -> None:
        self.named = absolute(options.labels) if options.labels else None
        self.notes: list[str] = []
        self.leftovers: dict[Path, list[str]] = {}
        """For each table that was read as labels."""
        self.refusals: dict[Path, str] = {}
        """Why other tables, which have the headings of labels, could not be read."""
        self._around, self._recordings_among = around, recordings_among
        self._subjects = Subjects((), options.subject_pattern)
        self._data_folder = absolute(data_folder) if data_folder else None
        if self.named and not self.named.is_file():
            raise InputError(
                f"{options.labels}: no such label table. Check the path given with --labels, "
                "or as labels in nasion.toml or site.toml."
            )

    def labels(self, recording: Recording) -> Iterator[Labels]:
        path = absolute(recording.path)
        for assignment in self._assignments(path):
            if problem := assignment.problems.get(path):
                raise InputError(problem)
            if assignment.source and path in assignment.rows:
                rows, shared = assignment.rows[path], path in assignment.shared
                yield typed_labels(assignment.source, rows, recording, shared=shared)

    def _assignments(self, recording: Path) -> Iterator[Assignment]:
        if self.named and not self._data_folder:
            alone = self._candidate(recording, Path(recording.anchor))
            yield self._noted(self.named, assign(self.named, [alone], complete=False))
        elif self.named:
            yield self._around.parsed(self._assign, self.named)
        else:
            for folder in self._around.folders_of(recording):
                is_ours = folder.is_relative_to(self._data_folder or recording.parent)
                search = self._in_our_folder if is_ours else self._in_other_folder
                yield from self._around.parsed(search, folder).get(recording, ())

    def _in_our_folder(self, folder: Path) -> dict[Path, list[Assignment]]:
        return self._with_others(folder, [*map(self._assign, self._named_like_labels(folder))])

    def _in_other_folder(self, folder: Path) -> dict[Path, list[Assignment]]:
        found = []
        for table in filter(_is_for_files, self._named_like_labels(folder)):
            with suppress(NotLabelsError):
                found.append(self._assign(table))
        return self._with_others(folder, found, only_for_files=True)

    def _named_like_labels(self, folder: Path) -> list[Path]:
        return self._around.files_like(is_typed_table, folder)

    def _with_others(
        self, folder: Path, found: list[Assignment], *, only_for_files: bool = False
    ) -> dict[Path, list[Assignment]]:
        for table in self._around.files_like(_may_list_events, folder):
            # It does not claim to hold labels. If it is of no use, the scan names it.
            try:
                found += self._assign_other(table, only_for_files)
            except NotLabelsError:
                continue
            except InputError as error:
                self.refusals[table] = str(error).removeprefix(str(table)).strip(":,. ")
        by_recording = defaultdict(list)
        for assignment in found:
            for path in {*assignment.rows, *assignment.problems}:
                by_recording[path].append(assignment)
        return by_recording

    def _assign(self, table: Path) -> Assignment:
        scope = self._data_folder if self._data_folder and table == self.named else table.parent
        return self._noted(table, assign(table, self._around.parsed(self._candidates, scope)))

    def _assign_other(self, table: Path, only_for_files: bool) -> list[Assignment]:
        """If it has times and labels, and names recordings in its rows or by its own name."""
        columns = read_label_table(table).columns
        # A list of recordings or of patients has times too: a start, a duration, an age at onset.
        is_precise = (columns.subject and columns.end) or (columns.file and columns.start)
        names_them = bool(is_precise) and columns.label not in DESCRIPTIVE
        if not (columns.start or columns.epoch) or (only_for_files and not names_them):
            return []
        keys = self._around.parsed(self._keys_beside, table.parent)
        stem = folded(table.stem)
        ends = (found.start() for found in re.finditer(r"[ _.(-]+[^\W\d_]|$", stem))
        owner = max(keys.intersection(name_key(stem[:end]) for end in ends), key=len, default="")
        if not (owner or names_them):
            return []
        found = assign(table, self._around.parsed(self._candidates, table.parent), owner=owner)
        if not owner:
            found.notes.append(
                f"{table} is used as labels, since it gives times in recordings that it names. "
                "If it should not be, move it out of the data folder."
            )
        return [self._noted(table, found)]

    def _noted(self, table: Path, assignment: Assignment) -> Assignment:
        self.leftovers[table] = [*leftover_notes(assignment.source)] if assignment.source else []
        self.notes += assignment.notes + self.leftovers[table]
        return assignment

    def _keys_beside(self, folder: Path) -> set[str]:
        files = [*self._around.files_in(folder).values()]
        return {name_key(path.stem) for path in self._recordings_among(files)}

    def _candidates(self, scope: Path) -> list[Candidate]:
        return [self._candidate(path, scope) for path in self._recordings_among(walk(scope).files)]

    def _candidate(self, path: Path, scope: Path) -> Candidate:
        """A table may call a subject by any folder above the recording, or as Nasion does."""
        below_scope = path.relative_to(scope)
        top = self._data_folder or scope
        below_top = path.relative_to(top) if path.is_relative_to(top) else below_scope
        subjects = {*below_scope.parts[:-1], *below_top.parts[:-1], scope.name, path.stem}
        for relative in (below_scope, below_top):
            with suppress(InputError):  # the scan reports it
                subjects.add(self._subjects.of(relative).name)
        folders = tuple(map(folded, below_scope.parts[:-1]))
        return Candidate(path, folders, frozenset(map(name_key, subjects)))


def is_typed_table(file: Path) -> bool:
    if not is_named_like_labels(file) or is_events_file(file) or is_seizure_list(file):
        return False
    return not _is_headed_by_electrodes(file)  # a recording may be called seizures.csv too


def is_named_like_output(file: Path) -> bool:
    """A detector's alarms and an earlier draft look just like labels."""
    return bool(_NOT_THE_TRUTH.search(folded(file.stem)))


@glance
def _is_headed_by_electrodes(file: Path) -> bool:
    header = next((line for line in first_lines(file) if not line.startswith(("#", "%"))), "")
    cells = re.split(r"[\t;,]", header.replace('"', ""))
    return sum(electrode_named(cell) is not None for cell in cells) >= 3


def _may_list_events(file: Path) -> bool:
    if file.suffix.lower() not in TABLE_SUFFIXES or is_named_like_output(file):
        return False
    claimed = (is_named_like_labels, is_events_file, is_summary, is_seizure_list, is_tuh_file)
    return not any(test(file) for test in claimed) and _has_headings_of_events(file)


@glance
def _has_headings_of_events(file: Path) -> bool:
    if is_workbook(file):
        return stamp_of(file).size <= _LARGEST_WORKBOOK_TRIED_BYTES
    cells = (cell for line in first_lines(file)[:50] for cell in re.split(r"[\t;,|]", line))
    roles = {role[0] for role in map(role_of, map(heading, cells)) if role}
    return bool(roles & {"start", "epoch"}) and len(roles) > 1 and not holds_a_recording(file)


def _is_for_files(table: Path) -> bool:
    """Whether a table far above a recording, where it may be anybody's, names files or subjects."""
    try:
        headings = read_table(table, recognise=role_of).columns
    except InputError:
        if table.stem.lower() == "labels":
            raise
        return False
    return any(role[0] in {"file", "subject"} for role in filter(None, map(role_of, headings)))
