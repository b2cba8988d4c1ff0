"""Finding the labels that lie beside or above a recording, and adding them to its events."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nasion_edge.recordings.formats.vendor_text import code_page
from nasion_edge.recordings.labels.annotation_edf import annotation_labels, is_annotation_file
from nasion_edge.recordings.labels.corpora.bids import bids_labels, is_events_file, is_prediction
from nasion_edge.recordings.labels.corpora.chbmit import chbmit_labels, is_summary
from nasion_edge.recordings.labels.corpora.siena import is_seizure_list, siena_labels
from nasion_edge.recordings.labels.corpora.sleep_xml import is_scoring_file, sleep_xml_labels
from nasion_edge.recordings.labels.corpora.tuh import is_tuh_file, tuh_labels
from nasion_edge.recordings.labels.names import (
    name_key,
    owner_named_in,
    slip_for,
)
from nasion_edge.recordings.labels.source import EnclosingFolders, Labels
from nasion_edge.recordings.labels.tables.search import TableSearch, is_typed_table
from nasion_edge.recordings.labels.times import overlaps
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.reading import recording_paths
from nasion_edge.recordings.recording import Event, Recording
from nasion_edge.recordings.walk import absolute
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

_SOURCES = (
    bids_labels,
    chbmit_labels,
    siena_labels,
    tuh_labels,
    sleep_xml_labels,
    annotation_labels,
)
_SAME_TIME_S = 0.01


class LabelFinder:
    """Labels the recordings below `top`, reading each label file once."""

    def __init__(
        self,
        top: Path,
        options: ReadOptions,
        data_folder: Path | None,
        all_files: Sequence[Path] = (),
    ) -> None:
        self._around = EnclosingFolders(top, all_files)
        self._tables = TableSearch(self._around, options, data_folder, self.recordings_among)
        self._encoding = options.encoding
        self._used: set[Path] = set()
        self.repeats: set[Path] = set()
        """Label files that say what a used one does."""

    @property
    def used(self) -> set[Path]:
        return self._used | {*self._tables.leftovers}

    @property
    def notes(self) -> list[str]:
        """Once every recording is labelled: the rows and cells of tables that were left over."""
        return self._tables.notes

    @property
    def refusals(self) -> dict[Path, str]:
        return self._tables.refusals

    def leftovers(self) -> list[str]:
        """The cells that were left over in the tables that gave labels."""
        return [
            note for table in sorted(self._used) for note in self._tables.leftovers.get(table, ())
        ]

    def recordings_among(self, files: Sequence[Path]) -> list[Path]:
        return recording_paths([file for file in files if not self._holds_labels(file)])

    def labelled(self, recording: Recording) -> Recording:
        """The recording with the events of every source. Refused if any of them is unreadable."""
        with code_page(self._encoding):
            found = [labels for source in _SOURCES for labels in source(recording, self._around)]
        found += self._tables.labels(recording)
        self._used.update(labels.file for labels in found)
        self.repeats.update(file for labels in found for file in labels.repeated_in)
        events = _joined(recording.events, *([*dict.fromkeys(each.events)] for each in found))
        if not any(labels.events for labels in found):
            self._refuse_missed_labels(recording, found)
        notes = [*recording.notes, *(note for labels in found for note in labels.notes)]
        if len(giving := [labels.file.name for labels in found if labels.events]) > 1:
            notes.append(f"The events of {' and '.join(giving)} are all used.")
        notes += _outside(events, recording)
        marked_free = any(not (each.events or each.notes or each.unread) for each in found)
        return replace(recording, events=events, notes=tuple(notes), marked_free=marked_free)

    def _holds_labels(self, file: Path) -> bool:
        tests = (is_events_file, is_summary, is_seizure_list, is_tuh_file, is_typed_table)
        named = self._tables.named
        return bool(named and absolute(file) == named) or any(test(file) for test in tests)

    def _refuse_missed_labels(self, recording: Recording, found: Sequence[Labels]) -> None:
        """A recording that has labels which we did not read must not pass for background."""
        for labels in found:
            if labels.unread:
                raise InputError(
                    f"{labels.file}: labels in this form cannot be read. Add the chbNN-summary.txt "
                    "that is published with it, or list the events in labels.csv."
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


def is_label_file(file: Path) -> bool:
    """Of a kind that is written for one recording."""
    return _is_for_one_recording(file) or is_annotation_file(file) or is_scoring_file(file)


def _is_for_one_recording(file: Path) -> bool:
    return (is_events_file(file) and not is_prediction(file)) or is_tuh_file(file)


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
