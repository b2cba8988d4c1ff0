"""Times as people type them, and where in a recording they fall."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal

from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

DAY_S = 86_400

Reading = Literal["elapsed", "clock"]
Interval = tuple[float, float]

_TIME = re.compile(
    r"(?:(?P<day>.+?)(?:,? |t))??(?P<a>\d{1,4})"
    r"(?:(?P<mark>[:.])(?P<b>[0-5]\d)(?P=mark)|:)(?P<c>[0-5]\d)(?:[.,](?P<fraction>\d{1,9}))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


@dataclass(frozen=True)
class TypedTime:
    """All that a typed time could mean. "01:30:00" may be elapsed time, or the time of day."""

    elapsed_s: float | None = None
    clock_s: float | None = None
    days: tuple[date, ...] = ()
    """More than one for a date like 01/02/2024."""


@dataclass(frozen=True)
class TypedSpan:
    where: str
    start: TypedTime
    end: TypedTime | None = None
    duration_s: float | None = None
    likely_days: tuple[date, ...] = ()
    """From a date column, which may hold the recording's date and not the event's."""


def moment(text: str) -> TypedTime | None:
    """Parse h:mm:ss, h.mm.ss, m:ss or h:mm, with any date before it and am or pm after."""
    found = _TIME.fullmatch(folded(text)[:100])
    days = possible_days(found["day"]) if found and found["day"] else ()
    if not found or (found["day"] and not days):
        return None
    first, last = int(found["a"]), float(f"{found['c']}.{found['fraction'] or 0}")
    if found["b"]:
        elapsed_s = clock_s = 3600 * first + 60 * int(found["b"]) + last
    else:
        elapsed_s, clock_s = 60 * first + last, 3600 * first + 60 * last
    if found["half"]:
        clock_s = clock_s % (DAY_S / 2) + (DAY_S / 2 if found["half"] == "p" else 0)
    is_clock = first <= (12 if found["half"] else 24) and (found["b"] or not found["fraction"])
    if days or found["half"]:
        return TypedTime(None, clock_s, days) if is_clock else None
    return TypedTime(elapsed_s, clock_s if is_clock else None)


def possible_days(text: str) -> tuple[date, ...]:
    """Every date that the text could be, whichever of day, month and year comes first."""
    words = re.findall(r"\d+|[a-z]+", folded(text).removesuffix(" 00:00:00"))
    parts = [str(_MONTHS.index(w[:3]) + 1) if w[:3] in _MONTHS else w for w in words]
    if len(parts) != 3 or not all(part.isdecimal() and len(part) <= 4 for part in parts):
        return ()
    a, b, c = parts
    stream_settings = [(a, b, c)] if len(a) == 4 else [(c, b, a), (c, a, b)]
    days = set()
    for year, month, day in stream_settings:
        for century in (1900, 2000) if len(year) <= 2 else (0,):
            with suppress(ValueError):
                days.add(date(century + int(year), int(month), int(day)))
    return tuple(sorted(days))


def seconds_of_day(time: datetime) -> float:
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6


def place(
    spans: Sequence[TypedSpan], started_at: datetime | None, duration_s: float
) -> tuple[list[Interval], Reading | None]:
    """Each span in seconds from the recording's start, and the reading if one had to be chosen.

    Times that could be elapsed or clock times are read the one way that puts any of them inside
    the recording. If both ways do, or neither, that is the user's to settle.
    """
    unsure = [span for span in spans if len(_readings(span)) == 2]
    chosen: Reading | None = None
    if unsure:
        if started_at is None:
            raise InputError(
                f"{unsure[0].where}: this could be a clock time, and the recording does not say "
                'when it began. If it is time since the start, head the column "start elapsed".'
            )
        elapsed = [(s.start.elapsed_s or 0.0, s.start.elapsed_s or 0.0) for s in unsure]
        clock = [_nearest_day(span, started_at, duration_s) for span in unsure]
        fits_elapsed, fits_clock = (
            any(overlaps(interval, duration_s) for interval in way) for way in (elapsed, clock)
        )
        same = all(abs(a[0] - b[0]) < 1e-6 for a, b in zip(elapsed, clock, strict=True))
        if fits_elapsed and fits_clock and not same:
            raise InputError(
                f"{unsure[0].where}: the time is ambiguous, since it fits both as clock time (the "
                f"recording began at {started_at:%H:%M:%S}) and as time since the start. "
                'Head the column "start clock" or "start elapsed".'
            )
        if not fits_elapsed and not fits_clock:
            raise misfit(unsure[0], started_at, duration_s)
        chosen = "elapsed" if fits_elapsed else "clock"

    placed = []
    for span in spans:
        readings = _readings(span)
        if (chosen if len(readings) == 2 else readings[0]) == "elapsed":
            placed.append(_elapsed(span))
        elif started_at is None:
            raise InputError(
                f"{span.where}: a clock time, but the recording does not say when it began. "
                "Give seconds from its start."
            )
        else:
            placed.append(_on_clock(span, started_at, duration_s))
    return placed, chosen


def overlaps(interval: Interval, duration_s: float) -> bool:
    start_s, end_s = interval
    return start_s < duration_s and (end_s > 0 or start_s >= 0)


def misfit(span: TypedSpan, started_at: datetime, duration_s: float) -> InputError:
    return InputError(
        f"{span.where}: this time is not in the recording, which began at "
        f"{started_at:%Y-%m-%d %H:%M:%S} and lasts {duration_s:g} s. Correct it, or give seconds "
        "from the start if the recording's clock was anonymised."
    )


def _readings(span: TypedSpan) -> list[Reading]:
    moments = [span.start, *filter(None, [span.end])]
    readings: list[Reading] = []
    if all(each.elapsed_s is not None for each in moments):
        readings.append("elapsed")
    if all(each.clock_s is not None for each in moments):
        readings.append("clock")
    if not readings:
        raise InputError(f"{span.where}: start and end are different kinds of time. Use one kind.")
    return readings


def _elapsed(span: TypedSpan) -> Interval:
    start_s = span.start.elapsed_s or 0.0
    length_s = (span.end.elapsed_s or 0.0) - start_s if span.end else None
    return start_s, start_s + _checked_length(span, length_s)


def _on_clock(span: TypedSpan, started_at: datetime, duration_s: float) -> Interval:
    start_s, end_s = _nearest_day(span, started_at, duration_s)
    if not span.start.days and start_s + DAY_S < duration_s:
        dated = [_seconds_after(started_at, day, span.start) for day in span.likely_days]
        fitting = [each for each in dated if 0 <= each < duration_s]
        if len(fitting) != 1:
            raise InputError(
                f"{span.where}: the time is ambiguous, since the recording passes it on more than "
                f"one day. Put the date before it, as in {started_at:%Y-%m-%d %H:%M:%S}."
            )
        start_s, end_s = fitting[0], fitting[0] + end_s - start_s
    return start_s, start_s + _checked_length(span, _clock_length(span))


def _nearest_day(span: TypedSpan, started_at: datetime, duration_s: float) -> Interval:
    """The span by the clock: on the first day that puts it in the recording, else the nearest."""
    if span.start.days:
        starts = [_seconds_after(started_at, day, span.start) for day in span.start.days]
    else:
        first_s = ((span.start.clock_s or 0.0) - seconds_of_day(started_at)) % DAY_S
        starts = [first_s, first_s - DAY_S]
    length_s = max(0.0, _clock_length(span) or span.duration_s or 0.0)
    intervals = [(start_s, start_s + length_s) for start_s in starts]
    inside = (interval for interval in intervals if overlaps(interval, duration_s))
    return next(inside, min(intervals, key=lambda interval: abs(interval[0])))


def _seconds_after(started_at: datetime, day: date, time: TypedTime) -> float:
    days = (day - started_at.date()).days
    return days * DAY_S + (time.clock_s or 0.0) - seconds_of_day(started_at)


def _clock_length(span: TypedSpan) -> float | None:
    if span.end is None:
        return None
    length_s = (span.end.clock_s or 0.0) - (span.start.clock_s or 0.0)
    if span.start.days and span.end.days:
        days = ((end - start).days for start in span.start.days for end in span.end.days)
        return length_s + DAY_S * min(days, key=abs)
    # An end before its start has passed midnight, unless that makes it half a day long.
    return length_s + DAY_S if length_s < -DAY_S / 2 else length_s


def _checked_length(span: TypedSpan, length_s: float | None) -> float:
    if length_s is None:
        length_s = span.duration_s or 0.0
    if length_s < 0:
        raise InputError(f"{span.where}: the event ends before it starts. Correct the times.")
    if span.duration_s is not None and abs(length_s - span.duration_s) > 1:
        raise InputError(
            f"{span.where}: from start to end is {length_s:g} s, but the duration says "
            f"{span.duration_s:g} s. Correct one of them."
        )
    return length_s
