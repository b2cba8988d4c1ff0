"""The Temple University Hospital corpus: .csv_bi and .csv, and the older .tse and .lbl."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nasion_edge.recordings.glances import glance
from nasion_edge.recordings.labels.source import EnclosingFolders, Labels, first_lines
from nasion_edge.recordings.recording import Event, Recording, joined_across_channels
from nasion_edge.recordings.tables import read_table
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded, read_text

_COLUMNS = ("start_time", "stop_time", "label")
_SEIZURE_TYPES = {"fnsz", "gnsz", "spsz", "cpsz", "absz", "tnsz", "cnsz", "tcsz", "atsz", "mysz"}
_SUFFIXES = (".csv_bi", ".csv", ".tse_bi", ".tse", ".lbl_bi", ".lbl")
_TIME = r"\d{1,9}(?:\.\d*)?"


def is_tuh_file(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".csv":
        return _has_tuh_preamble(path)
    return suffix in _SUFFIXES


@glance
def _has_tuh_preamble(path: Path) -> bool:
    return any(line.startswith("# version = csv") for line in first_lines(path))


def tuh_labels(recording: Recording, around: EnclosingFolders) -> list[Labels]:
    named = (around.beside(recording.path, recording.path.stem + suffix) for suffix in _SUFFIXES)
    files = [file for file in named if file and is_tuh_file(file)]
    if not files:
        return []
    read = {".csv": _table, ".tse": _terms, ".lbl": _graph}[files[0].suffix.lower()[:4]]
    events = joined_across_channels(read(files[0]))
    return [Labels(files[0], events, repeated_in=tuple(files[1:]))]


def _table(path: Path) -> Iterator[Event]:
    table = read_table(path, recognise=_COLUMNS.__contains__)
    if not set(_COLUMNS) <= set(table.columns):
        raise InputError(f"{path}: needs the columns {', '.join(_COLUMNS)}. Fetch it again.")
    for row in table.rows:
        start_s, stop_s = table.number(row, "start_time"), table.number(row, "stop_time")
        label = row.get("label") if len(row.cells) == len(table.columns) else ""
        yield _event(table.where(row), start_s, stop_s, label)


def _terms(path: Path) -> Iterator[Event]:
    """Each line is a start, a stop, a label and its probability."""
    for where, line in _lines(path, "tse"):
        found = re.fullmatch(rf"({_TIME})\s+({_TIME})\s+([a-z]\w*)(\s+{_TIME})?", line)
        if not found:
            raise InputError(f'{where}: not like "12.0000 22.0000 seiz 1.0000". Correct it.')
        yield _event(where, float(found[1]), float(found[2]), found[3])


def _graph(path: Path) -> Iterator[Event]:
    """A label gives its level, sublevel, start, stop, channel, and each symbol's probability."""
    symbols: dict[str, dict[int, str]] = {}
    for where, spaced in _lines(path, "lbl"):
        line = "".join(spaced.split())
        if found := re.fullmatch(r"symbols\[(\d+)\]=\{(.*)\}", line):
            pairs = re.findall(r"(\d{1,4}):['\"]([^'\"]*)['\"]", found[2])
            symbols[found[1]] = {int(number): name for number, name in pairs}
        elif not line.startswith(("montage", "number_of_levels", "level[")):
            chances = rf"\[({_TIME}(?:,{_TIME})*)\]"
            found = re.fullmatch(
                rf"label=\{{(\d+),\d+,({_TIME}),({_TIME}),-?\d+,{chances}\}};?", line
            )
            if not found:
                raise InputError(f"{where}: not a whole label line. Fetch the file again.")
            likeliest = int(np.argmax([float(each) for each in found[4].split(",")]))
            label = symbols.get(found[1], {}).get(likeliest, "")
            if label != "(null)":
                yield _event(where, float(found[2]), float(found[3]), label)


def _lines(path: Path, kind: str) -> list[tuple[str, str]]:
    numbered = enumerate(map(folded, read_text(path).split("\n")), start=1)
    lines = [(f"{path}, line {n}", line) for n, line in numbered if line[:1] not in ("", "#")]
    if len(lines) < 2 or not re.match(rf"version ?= ?{kind}", lines[0][1]):
        raise InputError(
            f'{path}: needs a first line "version = {kind}_v1.0.0", and labels below it. '
            "Fetch it again."
        )
    return lines[1:]


def _event(where: str, start_s: float, stop_s: float, label: str) -> Event:
    if stop_s < start_s or not label:
        raise InputError(f"{where}: the row is incomplete or reversed. Correct it.")
    # Said in the words that every seizure study matches.
    label = label.lower()
    label = "seizure" if label == "seiz" else "sz_" * (label in _SEIZURE_TYPES) + label
    return Event(start_s, stop_s - start_s, label)
