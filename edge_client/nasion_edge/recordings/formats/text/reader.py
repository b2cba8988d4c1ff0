"""Samples as delimited text: plain CSV, and the files of OpenBCI, Muse and Emotiv."""

import math
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from nasion_edge.recordings.formats.source import Source, damaged
from nasion_edge.recordings.formats.text.columns import Columns, columns_of
from nasion_edge.recordings.formats.text.layout import (
    Layout,
    has_decimal_commas,
    is_blank,
    layout_of,
    split,
)
from nasion_edge.recordings.formats.text.times import Timing, seconds_in, timing_of
from nasion_edge.recordings.formats.timeline import spans_of
from nasion_edge.recordings.formats.triggers import coded_event
from nasion_edge.recordings.formats.vendor_text import named_code_page
from nasion_edge.recordings.recording import Event
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

_ROWS_PER_BOOKMARK = 512
_MISSING = {"", "n/a", "na", "null", "#n/a"}


@dataclass
class _Rows:
    """Reads the rows that hold samples, and remembers places to start from."""

    layout: Layout
    columns: Columns
    decimal_commas: bool
    bookmarks: list[tuple[int, int]] = field(default_factory=list)
    """For every 512th row: the file position, and the number of the line before it."""
    torn: bool = False

    def walk(self, file: TextIO, line_number: int) -> Iterator[tuple[int, list[str]]]:
        layout, signals = self.layout, list(self.columns.signals)
        width, needed = len(layout.headings), max(*signals, self.columns.time or 0) + 1
        while line := file.readline():
            line_number += 1
            if is_blank(line):
                continue
            cells = split(line, layout.delimiter)
            if len(cells) < width and not line.endswith("\n") and len(cells) <= needed:
                self.torn = True
            elif len(cells) < needed or any(cells[width:]):
                raise InputError(
                    f"{layout.path}, line {line_number}: {len(cells)} cells, where the other rows "
                    f"have {width}. Correct or remove that line."
                )
            elif cells[signals[0]] != layout.headings[signals[0]] or not cells[signals[0]]:
                yield line_number, cells

    def read(self, picks: Sequence[int], first: int, stop: int) -> Floats:
        position, line_number = self.bookmarks[first // _ROWS_PER_BOOKMARK]
        skipped = first % _ROWS_PER_BOOKMARK
        with self.layout.open() as file:
            file.seek(position)
            sampled = (row for row in self.walk(file, line_number) if self.is_sample(row[1]))
            rows = list(islice(sampled, skipped, skipped + stop - first))
        if len(rows) < stop - first:
            raise damaged(self.layout.path, "it became shorter while it was being read")
        places = list(self.columns.signals)
        return np.array([self._numbers(rows, places[pick]) for pick in picks])

    def is_sample(self, cells: list[str]) -> bool:
        """Some programs give a marker a row of its own, with no signal in it."""
        return any(cells[at] for at in self.columns.signals)

    def _numbers(self, rows: list[tuple[int, list[str]]], column: int) -> Floats:
        try:
            return np.array([self._plain(cells[column]) for _, cells in rows], dtype=np.float64)
        except ValueError:
            return np.array([self._number(cells[column], line) for line, cells in rows])

    def _plain(self, cell: str) -> str:
        # Beside decimal commas a point groups thousands, so it must not pass as a number.
        return cell.replace(".", "?").replace(",", ".") if self.decimal_commas else cell

    def _number(self, cell: str, line: int) -> float:
        if cell.casefold() in _MISSING:
            return math.nan
        try:
            return float(self._plain(cell).replace("−", "-"))
        except ValueError:
            mark = "comma" if self.decimal_commas else "point"
            raise InputError(
                f'{self.layout.path}, line {line}: "{cell[:40]}" is not a number like the others. '
                f"Write it with a decimal {mark} and nothing else."
            ) from None


def open_text(path: Path, rate_hz: float | None = None) -> Source:
    """`rate_hz` serves files whose rate neither a time column nor a line at the top gives."""
    layout = layout_of(path)
    columns = columns_of(layout)
    numeric = [*columns.signals, *([] if columns.time is None else [columns.time])]
    rows = _Rows(layout, columns, has_decimal_commas(layout, numeric))
    frames, times, marks = _scan(rows)
    # The encoding is judged from the start of the file, and the first accent may come later.
    if layout.encoding == "utf-8" and any("\ufffd" in text for *_, text in marks):
        layout = replace(layout, encoding=named_code_page() or "cp1252")
        rows = _Rows(layout, columns, rows.decimal_commas)
        frames, times, marks = _scan(rows)
    if not frames:
        raise damaged(path, "it holds no samples")
    timing = timing_of(layout, columns, frames, np.array(times), rate_hz)
    torn = ["The last line is cut short, and is not read."] * rows.torn
    return Source(
        (path,),
        tuple(columns.signals.values()),
        timing.rate_hz,
        timing.stretches,
        lambda: rows.read,
        _events(marks, timing),
        (*timing.notes, *torn, *_code_page_notes(layout, marks)),
        timing.started_at,
    )


def _scan(rows: _Rows) -> tuple[int, Sequence[float], list[tuple[int, int, str]]]:
    """The number of samples, their times, and each run of a marker: first, stop and text."""
    layout, columns = rows.layout, rows.columns
    frames, times, marks = 0, array("d"), []
    held, stamp = dict.fromkeys(columns.markers, (0, "")), None
    with layout.open() as file:
        for _ in layout.preamble:
            file.readline()
        rows.bookmarks.append((file.tell(), len(layout.preamble)))
        for line, cells in rows.walk(file, len(layout.preamble)):
            if not rows.is_sample(cells):
                # It belongs to the next sample, unless it bears the time of the last.
                at = frames - (columns.time is not None and cells[columns.time] == stamp)
                texts = (cells[column] for column in held if column < len(cells))
                marks += [(at, at, text) for text in texts]
                continue
            for column, (first, text) in held.items():
                if (now := cells[column].strip("\0") if column < len(cells) else "") != text:
                    marks.append((first, frames, text))
                    held[column] = frames, now
            if columns.time is not None:
                times.append(seconds_in(stamp := cells[columns.time], layout.path, line))
            frames += 1
            if frames % _ROWS_PER_BOOKMARK == 0:
                rows.bookmarks.append((file.tell(), line))
    return frames, times, marks + [(first, frames, text) for first, text in held.values()]


def _code_page_notes(layout: Layout, marks: list[tuple[int, int, str]]) -> list[str]:
    doubtful = next((text for *_, text in marks if not text.isascii()), None)
    if doubtful is None or layout.encoding != "cp1252" or named_code_page():
        return []
    return [
        f'The file names no encoding, so markers such as "{doubtful[:40]}" are read as '
        "Windows-1252. If they look wrong, save it as UTF-8, or set encoding in nasion.toml."
    ]


def _events(marks: list[tuple[int, int, str]], timing: Timing) -> tuple[Event, ...]:
    # 1.0 is the code 1, and 0 is no code.
    marks = [(first, stop, re.sub(r"^(-?\d+)[.,]0*$", r"\1", text)) for first, stop, text in marks]
    marks = [mark for mark in marks if mark[2].casefold() not in {"0", "nan", *_MISSING}]
    firsts, stops = (np.array([mark[part] for mark in marks], float) for part in (0, 1))
    spans = spans_of(firsts, stops - firsts, timing.stretches, timing.rate_hz)
    return tuple(coded_event(*span, mark[2]) for span, mark in zip(spans, marks, strict=True))
