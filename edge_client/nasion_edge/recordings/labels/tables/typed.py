"""A table that a person typed: file or subject, start, end or duration, and label."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from nasion_edge.recordings.labels.source import Labels
from nasion_edge.recordings.labels.tables.columns import (
    SECONDS_IN,
    Columns,
    columns_of,
    role_of,
    unit_s,
)
from nasion_edge.recordings.labels.tables.epochs import epoch_length_s, length_that_fills_s
from nasion_edge.recordings.labels.times import (
    DAY_S,
    TypedSpan,
    TypedTime,
    misfit,
    moment,
    overlaps,
    place,
    possible_days,
)
from nasion_edge.recordings.recording import Event, Recording, without_channels
from nasion_edge.recordings.tables import Row, Table, read_table
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

_NO_EVENT = re.compile(r"|none|no|0|no (seizures?|events?)|seizure.free|background|bckg")
_WHOLE = {"all", "whole", "entire"}
_READINGS = {"elapsed": "time since the recording's start", "clock": "clock time"}


@dataclass(frozen=True)
class LabelTable:
    table: Table
    columns: Columns


def read_label_table(path: Path) -> LabelTable:
    table = read_table(path, recognise=role_of)
    return LabelTable(table, columns_of(table))


def typed_labels(
    source: LabelTable, rows: Sequence[Row], recording: Recording, *, shared: bool = False
) -> Labels:
    """The events in one recording's rows. `shared` rows also stand for other recordings."""
    table, columns = source.table, source.columns
    if columns.epoch:
        return _numbered_epochs(source, rows, recording)
    events, labels, spans = [], [], []
    further = [
        (row, each)
        for row in rows
        for each in columns.further
        if any(map(row.get, (each.start, each.end, each.duration)))
    ]
    for row, columns in [(row, source.columns) for row in rows] + further:
        label = " ".join(row.get(columns.label).split()) or columns.implied_label or ""
        start = row.get(columns.start)
        if columns.start is None or folded(start) in _WHOLE:
            events += [Event(0.0, recording.duration_s, label)] if label else []
        elif start and label:
            labels.append(label)
            spans.append(_span(table, columns, row, recording.rate_hz, shared))
        elif start:
            raise InputError(f"{table.where(row)}: the label is missing. Fill it in.")
        elif (
            row.get(columns.end)
            or row.get(columns.duration)
            or not _NO_EVENT.fullmatch(folded(row.get(columns.label)))
        ):
            raise InputError(
                f'{table.where(row)}: "{label}" has no start. Fill it in, or write "all" there '
                "to label the whole recording."
            )

    started_at, duration_s = recording.started_at, recording.duration_s
    placed, reading = place(spans, started_at, duration_s)
    inside = [overlaps(interval, duration_s) for interval in placed]
    # A subject's other recordings may hold these events, but hardly in another year.
    elsewhere = shared and any(abs(start_s) < 366 * DAY_S for start_s, _ in placed)
    by_clock = spans and spans[0].start.clock_s is not None
    if started_at and by_clock and not any(inside) and not elsewhere:
        raise misfit(spans[0], started_at, duration_s)
    timed = [Event(a, b - a, label) for (a, b), label in zip(placed, labels, strict=True)]
    notes = [f"Times in {table.path.name} are read as {_READINGS[reading]}."] if reading else []
    if not (source.columns.end or source.columns.duration) and (length_s := epoch_length_s(timed)):
        timed = [replace(event, duration_s=length_s) for event in timed]
        notes.append(_epoch_note(table, length_s))
    return Labels(table.path, without_channels([*events, *timed]), tuple(notes))


def _numbered_epochs(source: LabelTable, rows: Sequence[Row], recording: Recording) -> Labels:
    table, columns = source.table, source.columns
    numbers = [table.number(row, columns.epoch or "") for row in rows]
    first = min(1.0, *numbers)
    length_s = length_that_fills_s(round(max(numbers) - first + 1), recording.duration_s)
    if length_s is None:
        raise InputError(
            f"{table.path}: its epochs, up to number {max(numbers):g}, do not fill the "
            f"{recording.duration_s:g} s of {recording.path.name} at any usual length. Add a "
            "start column."
        )
    events = tuple(
        Event((number - first) * length_s, length_s, row.get(columns.label))
        for number, row in zip(numbers, rows, strict=True)
        if row.get(columns.label)
    )
    return Labels(table.path, events, (_epoch_note(table, length_s),))


def _epoch_note(table: Table, length_s: float) -> str:
    return f"The rows of {table.path.name} are taken for epochs of {length_s:g} s."


def _span(table: Table, columns: Columns, row: Row, rate_hz: float, shared: bool) -> TypedSpan:
    assert columns.start
    start = _moment(table, row, columns.start, columns.start, rate_hz)
    end, duration_s = None, None
    if columns.end and row.get(columns.end):
        end = _moment(table, row, columns.end, columns.start, rate_hz)
        if start.clock_s is not None and end.clock_s is None and not moment(row.get(columns.end)):
            raise InputError(
                f"{table.where(row)}: start and end are different kinds of time. Use one kind."
            )
    if columns.duration and row.get(columns.duration):
        duration_s = _moment(table, row, columns.duration, "elapsed", rate_hz).elapsed_s
        if duration_s is None:
            raise InputError(f"{table.where(row)}: the duration is a clock time. Give seconds.")
    if end and _counts_days(row.get(columns.start), start, end):
        raise InputError(
            f"{table.where(row)}: the times look like a spreadsheet's count of days. "
            "Format the cells as times and save it again, or give seconds."
        )
    days = possible_days(row.get(columns.date))
    if shared and not start.days:
        if not days or start.clock_s is None:
            raise InputError(
                f"{table.where(row)}: this subject has several recordings. Name the one that is "
                "meant in a file column, or give the date and the clock time."
            )
        start = TypedTime(None, start.clock_s, days)
    return TypedSpan(table.where(row), start, end, duration_s, days)


def _counts_days(text: str, start: TypedTime, end: TypedTime) -> bool:
    """A time cell that has lost its format reads 0.97222, or with its date 45352.97222."""
    is_serial = re.fullmatch(r"(0|[3-5]\d{4})[.,]\d{4,}", text)
    return bool(is_serial) and 0 < (end.elapsed_s or 0) - (start.elapsed_s or 0) < 0.05


def _moment(table: Table, row: Row, column: str, like: str, rate_hz: float) -> TypedTime:
    """A cell's time. Where its own heading says nothing of the kind of time, `like` does."""
    text = row.get(column)
    headings = f"_{column}_{like}_"
    is_clock = "_clock_" in headings or (headings.count("_hh_mm_") > headings.count("_mm_ss_"))
    is_elapsed = "_elapsed_" in headings or bool(re.search(r"(?<!_hh)(?<!_h)_mm_ss_", headings))
    if is_clock and not is_elapsed:
        text = re.sub(r"^(\d\d?)[.h](\d\d)$", r"\1:\2", text)
    if found := moment(text):
        if is_elapsed and found.elapsed_s is not None:
            hours_first = is_clock and text.count(":") == 1
            return TypedTime(found.elapsed_s * (60 if hours_first else 1))
        if is_clock and found.clock_s is not None:
            return replace(found, elapsed_s=None)
        return found
    if ":" in text or "/" in text or (is_clock and not is_elapsed):
        raise InputError(
            f'{table.where(row)}: {column} "{text[:40]}" is not a time. Write seconds, 23:05:10, '
            "or 2024-03-01 23:05:10 by the recording's own clock and without a time zone."
        )
    own_unit_s = unit_s(column, rate_hz)
    if (suffix := re.fullmatch(r"(.*\d) ?([a-z]+)\.?", folded(text))) and suffix[2] in SECONDS_IN:
        text, own_unit_s = suffix[1], SECONDS_IN[suffix[2]]
    return TypedTime(table.number(row, column, text) * (own_unit_s or unit_s(like, rate_hz) or 1.0))
