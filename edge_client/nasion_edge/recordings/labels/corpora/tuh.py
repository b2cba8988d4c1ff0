"""The Temple University Hospital corpus: STEM.csv_bi, or STEM.csv with a row for each channel."""

from pathlib import Path

from nasion_edge.recordings.glances import glance
from nasion_edge.recordings.labels.source import Labels, Surroundings, first_lines
from nasion_edge.recordings.recording import Event, Recording
from nasion_edge.recordings.tables import read_table
from nasion_protos.base.errors import InputError

_COLUMNS = ("start_time", "stop_time", "label")
_SEIZURE_TYPES = {"fnsz", "gnsz", "spsz", "cpsz", "absz", "tnsz", "cnsz", "tcsz", "atsz", "mysz"}
_OLD_SUFFIXES = (".tse_bi", ".tse", ".lbl_bi", ".lbl")


def is_tuh_file(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".csv":
        return _has_tuh_preamble(path)
    return suffix in {".csv_bi", *_OLD_SUFFIXES}


@glance
def _has_tuh_preamble(path: Path) -> bool:
    return any(line.startswith("# version = csv") for line in first_lines(path))


def tuh_labels(recording: Recording, around: Surroundings) -> list[Labels]:
    for suffix in (".csv_bi", ".csv", *_OLD_SUFFIXES):
        file = around.beside(recording.path, recording.path.stem + suffix)
        if file and is_tuh_file(file):
            is_old = suffix in _OLD_SUFFIXES
            return [Labels(file, () if is_old else _events(file), unread=is_old)]
    return []


def _events(path: Path) -> tuple[Event, ...]:
    table = read_table(path, recognise=_COLUMNS.__contains__)
    if not set(_COLUMNS) <= set(table.columns):
        raise InputError(f"{path}: needs the columns {', '.join(_COLUMNS)}. Fetch it again.")
    events = []
    for row in table.rows:
        start_s, stop_s = table.number(row, "start_time"), table.number(row, "stop_time")
        label = row.get("label").lower()
        if stop_s < start_s or not label or len(row.cells) < len(table.columns):
            raise InputError(f"{table.where(row)}: the row is incomplete or reversed. Correct it.")
        # Said in the words that every seizure study matches.
        label = "seizure" if label == "seiz" else "sz_" * (label in _SEIZURE_TYPES) + label
        events.append(Event(start_s, stop_s - start_s, label))
    return tuple(dict.fromkeys(events))
