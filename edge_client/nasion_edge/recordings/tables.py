"""Small tables, as people and spreadsheets save them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from nasion_edge.recordings.workbooks import is_workbook, sheets_of
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded, read_text

MAX_ROWS = 200_000
_TITLE_ROWS = 50
_DELIMITERS = "\t;,|"
_NOTHING = frozenset({"", "n/a", "na", "nan", "null", "-", "–", "—"})
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")

Recogniser = Callable[[str], object]
"""Tells, by a true result, whether a heading is one that the caller looks for."""


class Line(NamedTuple):
    number: int
    cells: tuple[str, ...]


@dataclass(frozen=True)
class Row:
    line: int
    cells: Mapping[str, str]
    unheaded: tuple[str, ...] = ()
    """The cells under no heading, or under one that a later column has too."""

    def get(self, column: str | None) -> str:
        """The cell's text; "" if the column is absent or the cell says something like n/a."""
        text = self.cells.get(column or "", "")
        return "" if text.casefold() in _NOTHING else text


@dataclass(frozen=True)
class Table:
    path: Path
    columns: tuple[str, ...]
    """Headings in lower case, with _ between words: "Start (s)" is start_s."""
    rows: tuple[Row, ...]
    delimiter: str
    """Empty for a workbook."""
    above: tuple[Line, ...] = ()
    """The rows before the header."""
    other_sheets: tuple[str, ...] = ()
    """Those that hold something, and were not read."""

    def where(self, row: Row) -> str:
        return f"{self.path}, line {row.line}"

    def number(self, row: Row, column: str, text: str | None = None) -> float:
        """The number in a cell (or in `text`, a part of it), whichever decimal mark it has."""
        text = row.get(column) if text is None else text
        plain = folded(text).replace("−", "-")
        if unsure := _MAYBE_THOUSANDS.fullmatch(plain):
            if self._decimal_marks != {unsure[1]}:
                raise InputError(
                    f'{self.where(row)}: {column} "{text}" is ambiguous, since "{unsure[1]}" may '
                    f"mark decimals or thousands. Write {plain}0 or {plain.replace(unsure[1], '')}."
                )
        elif grouped := _GROUPED.fullmatch(plain):
            plain = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
        plain = plain.replace(",", ".")
        if not _PLAIN_NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
            raise InputError(
                f'{self.where(row)}: {column} "{text[:40]}" is not a number. Correct that cell.'
            )
        return float(plain)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks of the numbers that can be read only one way, else the format's own."""
        marks = {
            decimal[1]
            for row in self.rows
            for text in row.cells.values()
            if (decimal := re.fullmatch(r"[-+]?\d+([.,])\d+", text))
            and not _MAYBE_THOUSANDS.fullmatch(text)
        }
        if not self.delimiter:
            return {"."}
        # Spreadsheets write semicolons where the point marks thousands.
        return marks or (set() if self.delimiter == ";" else {"."})


def read_table(path: Path, *, recognise: Recogniser | None = None) -> Table:
    """Read delimited text or a workbook, leaving out titles, comments and empty rows.

    The header is the row with the most headings that `recognise` knows, else the first full row.
    """
    lines, delimiter, other_sheets = _read(path, recognise)
    if not lines:
        raise InputError(f"{path}: the table is empty. Fill it in, or remove the file.")
    top = lines[:_TITLE_ROWS]
    if recognise and _most_known(top, recognise):
        header = max(top, key=lambda line: _known(line, recognise))
    else:
        usual = _usual_width(lines)[0]
        header = next(line for line in lines if len(line.cells) >= min(usual, 2))
    columns = tuple(map(heading, header.cells))
    for name, count in Counter(filter(None, columns)).items():
        if count > 1 and (recognise is None or recognise(name)):
            raise InputError(f'{path}, line {header.number}: two columns are "{name}". Rename one.')
    rows = []
    for line in lines[lines.index(header) + 1 :]:
        if len(line.cells) > len(columns):
            raise InputError(
                f"{path}, line {line.number}: {len(line.cells)} cells under {len(columns)} "
                "headings. Give each column a heading, and put quotes round a cell that holds "
                "the delimiter, such as a decimal comma."
            )
        if line.cells != header.cells:  # joined tables repeat it
            pairs = list(zip(columns, line.cells, strict=False))
            cells = {name: text for name, text in pairs if name}
            hidden = (text for name, text in pairs if text and cells.get(name) != text)
            rows.append(Row(line.number, cells, tuple(hidden)))
    above = tuple(lines[: lines.index(header)])
    return Table(path, tuple(filter(None, columns)), tuple(rows), delimiter, above, other_sheets)


def read_lines(path: Path, *, recognise: Recogniser | None = None) -> tuple[list[Line], str]:
    """Every row that holds something, and the delimiter, for tables that may have no header."""
    return _read(path, recognise)[:2]


def _read(path: Path, recognise: Recogniser | None) -> tuple[list[Line], str, tuple[str, ...]]:
    other_sheets: tuple[str, ...] = ()
    if path.suffix.lower() == ".numbers":
        raise InputError(f"{path}: this kind of workbook cannot be read. Save it as .xlsx or CSV.")
    if is_workbook(path):
        (lines, other_sheets), delimiter = _only_sheet(path, recognise), ""
    else:
        text = read_text(path)
        delimiter = _delimiter(text, recognise)
        text = re.sub(r'\A"?sep=."?(?=\n)', "", text, flags=re.IGNORECASE)
        lines = _split(path, text, delimiter)
    if len(lines) > MAX_ROWS or (lines and lines[-1].number > 5 * MAX_ROWS):
        raise InputError(f"{path}: more than {MAX_ROWS:,} rows, the limit for a table. Split it.")
    return lines, delimiter, other_sheets


def heading(text: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", folded(text)))


def _line(number: int, raw: Sequence[str]) -> Line | None:
    cells = [re.sub("[\u200b-\u200f\u2060]", "", cell).strip() for cell in raw]
    while cells and not cells[-1]:
        cells.pop()
    is_filler = len(cells) == 1 and re.match(r"#|```|[,;|]+$", cells[0])
    return Line(number, tuple(cells)) if cells and not is_filler else None


def _split(path: Path, text: str, delimiter: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines, number = [], 1
    try:
        for cells in islice(reader, 5 * MAX_ROWS + 1):
            # An open quote would swallow the rows below it without a word.
            if any(_holds_rows(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error
            if line := _line(number, cells):
                lines.append(line)
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f'{path}, line {number}: a quote (") is not closed. Close it.') from None
    return lines


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    return any(part.count(delimiter) >= max(1, width - 1) for part in cell.split("\n")[1:])


def _delimiter(text: str, recognise: Recogniser | None) -> str:
    if stated := re.match(r'"?sep=([\t;,|: ])"?\n', text, re.IGNORECASE):
        return stated[1]
    sample = [line[:10_000] for line in islice(filter(str.strip, io.StringIO(text)), 200)]

    def merit(delimiter: str) -> tuple[int, int]:
        split = (next(csv.reader([t], delimiter=delimiter, skipinitialspace=True)) for t in sample)
        lines = [line for cells in split if (line := _line(0, cells)) and len(line.cells) > 1]
        return _most_known(lines, recognise) if recognise else 0, _usual_width(lines)[1]

    return max(_DELIMITERS, key=merit)


def _usual_width(lines: Sequence[Line]) -> tuple[int, int]:
    """The commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(line.cells) for line in lines)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _known(line: Line, recognise: Recogniser) -> int:
    return sum(bool(recognise(name)) for name in set(map(heading, line.cells)))


def _most_known(lines: Sequence[Line], recognise: Recogniser) -> int:
    return max((_known(line, recognise) for line in lines[:_TITLE_ROWS]), default=0)


def _only_sheet(path: Path, recognise: Recogniser | None) -> tuple[list[Line], tuple[str, ...]]:
    filled = [
        (sheet, lines)
        for sheet in sheets_of(path, max_rows=5 * MAX_ROWS + 1)
        if (lines := [line for n, cells in enumerate(sheet.rows, 1) if (line := _line(n, cells))])
    ]
    sheets = {sheet.name: lines for sheet, lines in filled if sheet.is_visible}
    if recognise and len(sheets) > 1:
        sheets = {n: s for n, s in sheets.items() if _most_known(s, recognise) > 1} or sheets
    if len(sheets) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(sheets)} could each be the table. Put it all on one."
        )
    others = tuple(sheet.name for sheet, _ in filled if sheet.name not in sheets)
    return next(iter(sheets.values()), []), others
