"""What a label table holds that is not used, and may be an event."""

import re
from collections.abc import Iterator

from nasion_edge.recordings.labels.tables.columns import role_of
from nasion_edge.recordings.labels.tables.typed import LabelTable

_NUMBER = re.compile(r"\d[\d.,]*")
_TIME_IN_TEXT = re.compile(
    r"\d:[0-5]\d|\d\.\d\d\.\d\d(?!\d)|\d ?(s|secs?|seconds?|min|minutes?)\b|"
    r"(?<![\w./-])\d+([.,]\d+)? ?(-|–|to) ?\d+(?![\d./-]| ?hz)",
    re.IGNORECASE,
)
_NOT_TIMES = re.compile(
    r"(^|_)(age|alter|id|no|nr|n|number|num|index|count|epoch|year|sex|score|confidence|rate|hz|"
    r"probability|channels?|mrn|weight|height|dose|run|session|trial|value|code|birth|dob)(_|$)|"
    r"^unnamed_0$"
)


def leftover_notes(source: LabelTable) -> Iterator[str]:
    table, used = source.table, source.columns.headings
    for heading in (name for name in table.columns if name not in used):
        role = (role_of(heading) or ("",))[0]
        if role in {"file", "subject", "date"} or _NOT_TIMES.search(heading):
            continue
        numbers_count = bool(source.columns.start) and role != "label"
        rows = [row for row in table.rows if _is_time(row.get(heading), numbers_count)]
        if rows:
            yield (
                f'{table.where(rows[0])}: "{rows[0].get(heading)[:40]}" under "{heading}" looks '
                f"like a time, and is not used ({_cells(len(rows))}). If it is an event's, give "
                'that event a row of its own, or the columns "start 2" and "end 2".'
            )
    # A spreadsheet or pandas numbers the rows in a first column that has no heading.
    unheaded = [
        (row, text)
        for place, row in enumerate(table.rows)
        for text in row.unheaded
        if _is_time(text, True) and text not in (str(place), str(place + 1))
    ]
    if unheaded:
        yield (
            f'{table.where(unheaded[0][0])}: "{unheaded[0][1][:40]}" has no heading of its own, '
            f"and is not used ({_cells(len(unheaded))}). Give its column one."
        )
    for line in table.above:
        if sum(_is_time(cell, True) for cell in line.cells) > 1:
            yield (
                f"{table.path}, line {line.number}: the row stands above the headings, and is "
                "not used. If it is an event, move it below them."
            )
    if table.other_sheets:
        yield (
            f"{table.path}: the sheets {', '.join(table.other_sheets)} are not read. If they hold "
            "events, put those on the one sheet."
        )


def _is_time(text: str, numbers_count: bool) -> bool:
    return bool((numbers_count and _NUMBER.fullmatch(text)) or _TIME_IN_TEXT.search(text[:500]))


def _cells(count: int) -> str:
    return f"{count:,} such cell{'s' * (count > 1)}"
