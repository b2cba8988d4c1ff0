"""How a text file of samples is laid out, judged from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

from nasion_edge.recordings.formats.source import require_channel_count
from nasion_edge.recordings.formats.vendor_text import named_code_page
from nasion_edge.recordings.tables import heading
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import encoding_of

MARKERS = re.compile(
    r"(markers?|triggers?|events?|labels?|annotations?|class|elements|stim)(_?\d+|_channel|_id)?|"
    r"(eeg_)?marker_?(value_?int|hardware)"
)

_EMOTIV_HEADINGS = re.compile(r"\blabels: *(COUNTER(?: +\w+)+)")
_SAMPLE_LINES = 400
_LONGEST_LINE = 200_000
_NUMBER = re.compile(r"[-+−]?((\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_CLOCK = re.compile(r"(\d{4}-\d\d-\d\d[ T])?\d{1,2}:\d\d.*")
_SPREADSHEET_ERROR = re.compile(r"#(N/[AV]\b|[A-Z/0]+[!?])")  # #N/A, #DIV/0!, #NAME?
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"[(\[]?(([muµμn]|micro|milli)?(v|volts?|s|sec|seconds?)|-|)[)\]]?", re.I)
_STATED_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bs?rate|\bfs|\bsfreq|\bsampling(?=:))"
    r"(?:[ _(\[]*hz)?[\W_]+(?:eeg_)?"
    r"(\d+(?:\.\d+|,\d{1,2}(?=\s*hz|;|\t|$))?)\s*(k?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    path: Path
    encoding: str
    delimiter: str
    preamble: tuple[str, ...]
    """Every line before the first sample."""
    headings: tuple[str, ...]
    """One for each column; all empty if the file has none."""
    units: tuple[str, ...]
    """From a row of units under the headings, if there is one."""
    rows: tuple[list[str], ...]
    """The first rows of samples."""

    @property
    def stated_rate_hz(self) -> float | None:
        found = next(filter(None, map(_STATED_RATE.search, map(str.strip, self.preamble))), None)
        return (found and float(found[1].replace(",", ".")) * (1000 if found[2] else 1)) or None

    def cells(self, column: int) -> list[str]:
        """The filled cells of one column in the first rows."""
        return [row[column] for row in self.rows if column < len(row) and row[column]]

    def open(self) -> TextIO:
        return _open(self.path, self.encoding)


def split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_blank(line: str) -> bool:
    """Empty rows, as spreadsheets write them too, and comments."""
    text = line.lstrip(" \t,;|\"'\n\x1a\0\xa0\ufeff")
    return text[:1] in ("", "#", "%") and not _SPREADSHEET_ERROR.match(text)


def layout_of(path: Path) -> Layout:
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(65_536))
    if encoding == "cp1252":
        encoding = named_code_page() or encoding
    with _open(path, encoding) as file:
        lines = list(islice(iter(lambda: file.readline(_LONGEST_LINE), ""), _SAMPLE_LINES))
    if any(len(line) >= _LONGEST_LINE for line in lines):
        raise _not_samples(path, "its lines are too long for one sample each")
    filled = [(at, line) for at, line in enumerate(lines) if not is_blank(line)]
    later = [re.sub('"[^"]*"', "", line) for _, line in filled[len(filled) // 2 :]]
    common = (mark for mark in "\t;|," if 2 * sum(mark in line for line in later) > len(later))
    delimiter = next(common, " ")
    rows = [(at, split(line, delimiter)) for at, line in filled]
    widths = Counter(len(row) for _, row in rows if _holds_samples(row))
    if not widths:
        raise _not_samples(path, "it has no rows of numbers")
    width = widths.most_common(1)[0][0]
    require_channel_count(path, width)
    usual = Counter(_filled(row) for _, row in rows if _holds_samples(row)).most_common(1)[0][0]
    first = next(
        place
        for place, (_, row) in enumerate(rows)
        if _holds_samples(row) and 2 * _filled(row) > usual
        if not (place + 1 < len(rows) and _is_heading(rows[place + 1][1], usual))
    )
    while first and _is_event_row(rows[first - 1][1], width):
        first -= 1
    start = rows[first][0]
    above = [split(line.lstrip("#% \ufeff"), delimiter) for line in lines[:start]]
    headings, units = _headings([row for row in above if any(row)], usual)
    if listed := _EMOTIV_HEADINGS.search("".join(lines[:start])):
        headings = [*listed[1].split(), *[""] * width][: max(width, len(listed[1].split()))]
    # Mind Monitor ends a row early unless it has an event.
    if _trimmed(headings) == width + 1 and MARKERS.fullmatch(heading(headings[width])):
        width += 1
    if _trimmed(headings) > width or any(0 < len(headings) < _trimmed(r) for _, r in rows[first:]):
        raise InputError(
            f"{path}: {_trimmed(headings)} headings stand over rows of {width} cells. Give each "
            "column one heading; with decimal commas, separate the columns by semicolons."
        )
    return Layout(
        path,
        encoding,
        delimiter,
        tuple(lines[:start]),
        tuple((headings + [""] * width)[:width]),
        tuple((units + [""] * width)[:width]),
        tuple(row for _, row in rows[first:]),
    )


def has_decimal_commas(layout: Layout, columns: Sequence[int]) -> bool:
    cells = [cell for column in columns for cell in layout.cells(column) if is_number(cell)]
    marked = [cell for cell in cells if "." in cell or "," in cell]
    certain = [cell for cell in marked if not _MAYBE_THOUSANDS.fullmatch(cell)]
    marks = {"," if "," in cell else "." for cell in certain}
    if len(marks) == 1:
        return marks == {","}
    if not marks and not any("," in cell or layout.delimiter == ";" for cell in marked):
        return False
    example = next((cell for cell in marked if "," in cell), marked[0])
    raise InputError(
        f'{layout.path}: in numbers such as "{example}" the mark may stand for decimals or for '
        "thousands. Save the file with decimal points, commas between columns, and no grouping."
    )


def _open(path: Path, encoding: str) -> TextIO:
    return path.open(encoding=encoding, errors="replace")


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _trimmed(row: Sequence[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)


def _holds_samples(row: Sequence[str]) -> bool:
    row = ["nan" if _SPREADSHEET_ERROR.fullmatch(cell) else cell for cell in row]
    numbers = [cell for cell in row if is_number(cell) or _CLOCK.fullmatch(cell)]
    counting = len(numbers) > 2 and all(
        cell.isdecimal() and int(cell) == int(numbers[0]) + at for at, cell in enumerate(numbers)
    )
    headed = counting and not is_number(row[0])  # time,1,2,3
    return bool(numbers) and 2 * len(numbers) >= _filled(row) and not headed


def _is_event_row(row: Sequence[str], width: int) -> bool:
    """A time and a text, with the cells of the signals left empty."""
    is_timed = is_number(row[0]) or bool(_CLOCK.fullmatch(row[0]))
    return is_timed and len(row) >= width > 2 and _filled(row) == 2 and not row[1]


def _is_heading(row: Sequence[str], usual: int) -> bool:
    return 2 * _filled(row) > usual and not any(map(is_number, row))


def _headings(above: list[list[str]], usual: int) -> tuple[list[str], list[str]]:
    units: list[str] = []
    if len(above) > 1 and all(map(_UNIT.fullmatch, above[-1])):
        units = [unit.strip("()[]") for unit in above.pop()]
    wide = (row for row in reversed(above) if 2 * _filled(row) > usual or _filled(row) > 2)
    return next(wide, []), units


def _not_samples(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: not a recording, since {cause}. "
        "Give a column for each channel and a row for each sample."
    )
