"""The rate and the gaps of a text file of samples."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from nasion_edge.recordings.formats.source import Stretch
from nasion_edge.recordings.formats.text.columns import Columns
from nasion_edge.recordings.formats.text.layout import Layout
from nasion_edge.recordings.formats.timeline import (
    RATE_TOLERANCE,
    clock_of,
    rate_notes,
    stretches_from,
)
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

_DAY_S = 86_400
_EPOCH = datetime(1970, 1, 1)
_SLOWEST_HZ = 20.0  # a slower time column more likely counts milliseconds or samples
_UNIX_SECONDS = (1e9, 4e9)
_GIVE_RATE = "give --rate, or set rate_hz under [recordings]"


@dataclass(frozen=True)
class Timing:
    rate_hz: float
    stretches: tuple[Stretch, ...]
    notes: tuple[str, ...] = ()
    started_at: datetime | None = None


def seconds_in(cell: str, path: Path, line: int) -> float:
    """A plain number as it is; a time of day, or an ISO date and time, in seconds."""
    text = cell.replace(",", ".")
    try:
        if ":" not in text:
            value = float(text)
        elif "-" in text:
            value = (datetime.fromisoformat(text).replace(tzinfo=None) - _EPOCH).total_seconds()
        else:
            value = sum(float(part) * 60**at for at, part in enumerate(text.split(":")[::-1]))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        raise InputError(
            f'{path}, line {line}: "{cell[:40]}" is not a time. '
            "Write seconds, 13:05:00.004 or 2024-01-31 13:05:00.004."
        )
    return value


def timing_of(
    layout: Layout, columns: Columns, frames: int, times: Floats, given_hz: float | None
) -> Timing:
    path, stated_hz = layout.path, layout.stated_rate_hz
    if columns.time is None:
        if not (rate_hz := stated_hz or given_hz or columns.device_rate_hz):
            raise InputError(
                f"{path}: it has no time column and states no rate. "
                f'Add a column headed "time" in seconds, or {_GIVE_RATE}.'
            )
        return Timing(rate_hz, (Stretch(0, frames),))

    first, started_at = layout.cells(columns.time)[0], None
    if ":" in first and "-" in first:
        started_at, scale = _EPOCH + timedelta(seconds=times[0]), 1.0
    elif ":" in first:
        times, scale = np.unwrap(times, period=_DAY_S if first.count(":") > 1 else 3600), 1.0
    else:
        scale = columns.seconds_per_unit or _scale(layout, times, stated_hz or given_hz)
    clock = clock_of((times - times[0]) * scale, on_arrival=columns.device_rate_hz is not None)
    if clock.backwards:
        raise InputError(
            f"{path}: time runs backwards at sample {clock.backwards[0] + 1:,}. "
            "Sort the rows by time, and keep one recording to a file."
        )
    known = (stated_hz, given_hz, columns.device_rate_hz)
    agreeing = (hz for hz in known if hz and clock.allows(hz))
    rate_hz = next(agreeing, None)
    if rate_hz is None and stated_hz and columns.device_rate_hz:
        rate_hz = stated_hz
    if rate_hz is None and (stated_hz or math.isnan(clock.rate_hz)):
        pace = f"{stated_hz:g} Hz" if stated_hz else "all"
        raise InputError(
            f"{path}: its time column does not advance at {pace}. "
            f"Correct it; or remove it, and {_GIVE_RATE}."
        )
    rate_hz = rate_hz or clock.round_rate_hz
    notes = rate_notes(rate_hz, clock)
    if given_hz and abs(given_hz / rate_hz - 1) > RATE_TOLERANCE:
        notes.append(f"The file's own rate of {rate_hz:g} Hz is used, not the {given_hz:g} given.")
    return Timing(
        rate_hz, stretches_from(frames, rate_hz, clock.restarts), tuple(notes), started_at
    )


def _scale(layout: Layout, times: Floats, known_hz: float | None) -> float:
    """Seconds per unit of a time column whose heading does not tell."""
    for scale in (1e-3, 1e-6, 1e-9):
        if _UNIX_SECONDS[0] < times[0] * scale < _UNIX_SECONDS[1]:
            return scale
    steps = np.diff(times)
    if not (steps > 0).any():
        return 1.0
    step = float(np.mean(steps[steps <= 2 * np.quantile(steps[steps > 0], 0.9)]))
    for scale in (1.0, 1e-3, 1e-6, 1 / known_hz) if known_hz else ():
        if known_hz and abs(step * scale * known_hz - 1) < 10 * RATE_TOLERANCE:
            return scale
    if step <= 1 / _SLOWEST_HZ:
        return 1.0
    raise InputError(
        f"{layout.path}: its time column advances by {step:.4g}, which may be seconds, "
        f'milliseconds or samples. Head it "time (s)" or "time (ms)", or {_GIVE_RATE}.'
    )
