"""Finding the labels that lie beside or above a recording, and adding them to its events."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from nasion_edge.recordings.labels.annotation_edf import annotation_labels, is_annotation_file
from nasion_edge.recordings.labels.assignment import Assignment, Candidate, assign
from nasion_edge.recordings.labels.columns import NotLabelsError, role_of
from nasion_edge.recordings.labels.corpora.bids import bids_labels, is_events_file, is_prediction
from nasion_edge.recordings.labels.corpora.chbmit import chbmit_labels, is_summary
from nasion_edge.recordings.labels.corpora.siena import is_seizure_list, siena_labels
from nasion_edge.recordings.labels.corpora.tuh import is_tuh_file, tuh_labels
from nasion_edge.recordings.labels.names import (
    is_named_like_labels,
    name_key,
    owner_named_in,
    slip_for,
)
from nasion_edge.recordings.labels.source import Labels, Surroundings, first_lines
from nasion_edge.recordings.labels.times import overlaps
from nasion_edge.recordings.labels.typed import typed_labels
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.reading import recording_paths
from nasion_edge.recordings.recording import Event, Recording
from nasion_edge.recordings.subjects import Subjects
from nasion_edge.recordings.tables import read_table
from nasion_edge.recordings.walk import absolute, walk
from nasion_protos.base.electrodes import electrode_named
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

_SOURCES = (bids_labels, chbmit_labels, siena_labels, tuh_labels, annotation_labels)
_SAME_TIME_S = 0.01


class LabelFinder:
    """Labels the recordings below `top`, reading each label file once.

    Above the `data_folder`, or where none is known, a table may be anybody's.
    """

    def __init__(self, top: Path, options: ReadOptions, data_folder: Path | None) -> None:
        self._around = Surroundings(top)
        self._options = options
        self._data_folder = absolute(data_folder) if data_folder else None
        self._named = absolute(options.labels) if options.labels else None
        self._used: set[Path] = set()
        self._notes: list[str] = []
        if self._named and not self._named.is_file():
            raise InputError(
                f"{options.labels}: no such label table. Check the path given with --labels, "
                "or as labels in nasion.toml or site.toml."
            )

    def recordings_among(self, files: Sequence[Path]) -> list[Path]:
        return recording_paths([file for file in files if not self._holds_labels(file)])

    def labelled(self, recording: Recording) -> Recording:
        """The recording with the events of every source. Refused if any of them is unreadable."""
        found = [labels for source in _SOURCES for labels in source(recording, self._around)]
        found += self._from_tables(recording)
        self._used.update(labels.file for labels in found)
        events = _joined(recording.events, *(labels.events for labels in found))
        if not any(labels.events for labels in found):
            self._refuse_missed_labels(recording, found)
        notes = [*recording.notes, *(note for labels in found for note in labels.notes)]
        if len(giving := [labels.file.name for labels in found if labels.events]) > 1:
            notes.append(f"The events of {' and '.join(giving)} are all used.")
        notes += _outside(events, recording)
        marked_free = any(labels == Labels(labels.file, ()) for labels in found)
        return replace(recording, events=events, notes=tuple(notes), marked_free=marked_free)

    def notes(self, files: Sequence[Path], skipped: Sequence[Path]) -> list[str]:
        """Once every recording is labelled: the rows and the label files that were left over."""
        excused = {name_key(path.stem) for path in skipped}
        unused = [
            str(file)
            for file in files
            if absolute(file) not in self._used
            and (_is_for_one_recording(file) or is_annotation_file(file))
            and owner_named_in(file) not in excused
        ]
        listed = ", ".join(unused[:5]) + ", …" * (len(unused) > 5)
        note = f"Label files that belong to no recording ({len(unused)}): {listed}."
        return self._notes + [note] * bool(unused)

    def _holds_labels(self, file: Path) -> bool:
        tests = (is_events_file, is_summary, is_seizure_list, is_tuh_file, _is_typed_table)
        return absolute(file) == self._named or any(test(file) for test in tests)

    def _from_tables(self, recording: Recording) -> Iterator[Labels]:
        path = absolute(recording.path)
        for assignment in self._assignments(path):
            if problem := assignment.problems.get(path):
                raise InputError(problem)
            if assignment.source and path in assignment.rows:
                rows, shared = assignment.rows[path], path in assignment.shared
                yield typed_labels(assignment.source, rows, recording, shared=shared)

    def _assignments(self, recording: Path) -> Iterator[Assignment]:
        if self._named and not self._data_folder:
            alone = self._candidate(recording, Path(recording.anchor))
            yield assign(self._named, [alone], complete=False)
        elif self._named:
            yield self._around.parsed(self._assign, self._named)
        else:
            for folder in self._around.folders_of(recording):
                is_ours = folder.is_relative_to(self._data_folder or recording.parent)
                for table in self._around.files_like(_is_typed_table, folder):
                    try:
                        if is_ours or _is_for_files(table):
                            yield self._around.parsed(self._assign, table)
                    except NotLabelsError:
                        if is_ours:
                            raise

    def _assign(self, table: Path) -> Assignment:
        scope = self._data_folder if self._data_folder and table == self._named else table.parent
        assignment = assign(table, self._around.parsed(self._candidates, scope))
        self._notes += assignment.notes
        return assignment

    def _candidates(self, scope: Path) -> list[Candidate]:
        return [self._candidate(path, scope) for path in self.recordings_among(walk(scope).files)]

    def _candidate(self, path: Path, scope: Path) -> Candidate:
        """A table may call a subject by any folder above the recording, or as Nasion does."""
        below_scope = path.relative_to(scope)
        top = self._data_folder or scope
        below_top = path.relative_to(top) if path.is_relative_to(top) else below_scope
        subjects = {*below_scope.parts[:-1], *below_top.parts[:-1], scope.name, path.stem}
        for relative in (below_scope, below_top):
            try:
                subjects.add(Subjects((), self._options.subject_pattern).of(relative).name)
            except InputError:
                continue  # the scan reports it
        folders = tuple(map(folded, below_scope.parts[:-1]))
        return Candidate(path, folders, frozenset(map(name_key, subjects)))

    def _refuse_missed_labels(self, recording: Recording, found: Sequence[Labels]) -> None:
        """A recording that has labels which we did not read must not pass for background."""
        for labels in found:
            if labels.unread:
                raise InputError(
                    f"{labels.file}: labels in this form cannot be read. Add the chbNN-summary.txt "
                    "or .csv_bi that is published with it, or list the events in labels.csv."
                )
        folder = absolute(recording.path).parent
        strays = {} if found else self._around.parsed(self._ownerless, folder)
        if name := slip_for(name_key(recording.path.stem), strays):
            raise InputError(
                f"{strays[name]}: is named after no recording, and may mean {recording.path.name}. "
                "Give it exactly that recording's name, or move it away."
            )

    def _ownerless(self, folder: Path) -> dict[str, Path]:
        files = self._around.files_in(folder).values()
        stems = {name_key(file.stem) for file in files if not self._holds_labels(file)}
        owners = {owner_named_in(file): file for file in files if _is_for_one_recording(file)}
        return {owner: file for owner, file in owners.items() if owner not in stems}


def _is_for_one_recording(file: Path) -> bool:
    return (is_events_file(file) and not is_prediction(file)) or is_tuh_file(file)


def _is_typed_table(file: Path) -> bool:
    if not is_named_like_labels(file) or is_events_file(file) or is_seizure_list(file):
        return False
    # A recording may be called seizures.csv too. Its columns are electrodes.
    header = next((line for line in first_lines(file) if not line.startswith(("#", "%"))), "")
    cells = re.split(r"[\t;,]", header.replace('"', ""))
    return sum(electrode_named(cell) is not None for cell in cells) < 3


def _is_for_files(table: Path) -> bool:
    """Whether a table far above a recording, where it may be anybody's, names files or subjects."""
    try:
        headings = read_table(table, recognise=role_of).columns
    except InputError:
        if table.stem.lower() == "labels":
            raise
        return False
    return any(role[0] in {"file", "subject"} for role in filter(None, map(role_of, headings)))


def _joined(*sources: Sequence[Event]) -> tuple[Event, ...]:
    """All events in order, but for those that an earlier source has given already."""
    events: list[Event] = []
    for source in sources:
        known: dict[tuple[str, int], list[Event]] = {}
        for event in events if source else []:
            for second in {round(event.onset_s + side * _SAME_TIME_S) for side in (-1, 1)}:
                known.setdefault((folded(event.label), second), []).append(event)
        events += [
            event
            for event in source
            if not any(
                abs(event.onset_s - other.onset_s) <= _SAME_TIME_S
                and abs(event.duration_s - other.duration_s) <= _SAME_TIME_S
                for other in known.get((folded(event.label), round(event.onset_s)), [])
            )
        ]
    return tuple(sorted(events, key=lambda event: event.onset_s))


def _outside(events: Sequence[Event], recording: Recording) -> list[str]:
    # A marker may well be set on the very end.
    length_s = recording.duration_s + _SAME_TIME_S
    outside = [e for e in events if not overlaps((e.onset_s, e.onset_s + e.duration_s), length_s)]
    if not outside:
        return []
    first, count = outside[0], len(outside)
    return [
        f"{count:,} event{'s lie' if count > 1 else ' lies'} outside the recording, which lasts "
        f'{recording.duration_s:g} s: "{first.label}" at {first.onset_s:g} s{", …" * (count > 1)}. '
        "Check that the labels are this recording's, and in seconds."
    ]
