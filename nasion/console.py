"""Text and tables for a terminal, and how work reports its progress."""

import re
from collections.abc import Callable, Iterable, Sequence

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, how much of it is done, and its total."""

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns that are never cut short, so that they survive a pipe."""
    print(*table_lines(headings, rows), sep="\n")


def table_lines(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    lines = [[printable(cell).replace("\n", " ") for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
