"""BIDS and SzCORE events.tsv."""

import re
from pathlib import Path

from nasion_edge.recordings.labels.source import EnclosingFolders, Labels
from nasion_edge.recordings.recording import Event, Recording
from nasion_edge.recordings.tables import read_table
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

_ENDING = "_events.tsv"
_TEXT_COLUMNS = ("eventtype", "event_type", "trial_type", "trialtype", "label", "value")
_HEADINGS = frozenset({"onset", "duration", *_TEXT_COLUMNS})


def is_events_file(path: Path) -> bool:
    return path.name.lower().endswith(_ENDING)


def is_prediction(path: Path) -> bool:
    """`predict` writes its alarms as STEM_events.tsv too, and they are not the truth."""
    return path.with_name(f"{path.name[: -len(_ENDING)]}_predictions.tsv").exists()


def bids_labels(recording: Recording, around: EnclosingFolders) -> list[Labels]:
    file = events_file_for(recording.path, around)
    if file:
        return [Labels(file, around.parsed(read_events, file))]
    if predicted := around.beside(recording.path, recording.path.stem + _ENDING):
        note = f"{predicted.name} is not used as labels, since `predict` seems to have written it."
        return [Labels(predicted, (), (note,))]
    return []


def events_file_for(recording: Path, around: EnclosingFolders) -> Path | None:
    """The recording's own events.tsv, or the nearest one that it inherits."""
    for stem in (re.sub(r"(?i)_(i?eeg|raw)$", "", recording.stem), recording.stem):
        own = around.beside(recording, stem + _ENDING)
        if own and not is_prediction(own):
            return own
    entities = _entities(recording.stem)
    for folder in around.folders_of(recording) if entities else []:
        shared = around.parsed(_shared_events_files, folder)
        if fitting := [(len(named), file) for named, file in shared if named <= entities]:
            return max(fitting)[1]
    return None


def read_events(path: Path) -> tuple[Event, ...]:
    table = read_table(path, recognise=_HEADINGS.__contains__)
    texts = [column for column in _TEXT_COLUMNS if column in table.columns]
    if not {"onset", "duration"} <= set(table.columns) or (table.rows and not texts):
        raise InputError(
            f"{path}: needs the columns onset, duration, and trial_type or eventType, "
            f"but has {', '.join(table.columns)[:200]}. Correct its first row."
        )
    events = []
    for row in table.rows:
        label = next(filter(None, map(row.get, texts)), "")
        if not label and not any(map(row.cells.get, texts)):
            raise InputError(f"{table.where(row)}: {texts[0]} is missing. Fill it in, or put n/a.")
        duration_s = table.number(row, "duration") if row.get("duration") else 0.0
        if duration_s < 0:
            raise InputError(f"{table.where(row)}: the duration is negative. Correct it.")
        if label and not row.get("onset"):
            raise InputError(f'{table.where(row)}: "{label}" has no onset. Fill it in.')
        if row.get("onset"):
            events.append(Event(table.number(row, "onset"), duration_s, label or "n/a"))
    return tuple(events)


def _entities(stem: str) -> frozenset[str]:
    return frozenset(part for part in folded(stem).split("_") if "-" in part)


def _shared_events_files(folder: Path) -> list[tuple[frozenset[str], Path]]:
    files = EnclosingFolders(folder).files_in(folder)
    stems = {name.removesuffix(_ENDING): f for name, f in files.items() if name.endswith(_ENDING)}
    return [
        (_entities(stem), file)
        for stem, file in stems.items()
        if re.fullmatch(r"([a-z]+-[a-z0-9+]+_)*task-[a-z0-9+]+(_[a-z]+-[a-z0-9+]+)*", stem)
        and not is_prediction(file)
    ]
