"""One page of EEG, as a reader has asked for it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from nasion_edge.review.filtering import SpanReader, low_pass
from nasion_edge.review.montages import Montage
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Section

_NOTCH_WIDTH_HZ = 2.0
_TIME_CONSTANTS_TO_SETTLE = 7
_VALUES_AT_ONCE = 2**20
_MOST_SAMPLES_PER_COLUMN = 4


class Filters(Section):
    high_pass_hz: float | None = Field(None, ge=0.1, le=100)
    low_pass_hz: float | None = Field(None, ge=1, le=10_000)
    notch_hz: float | None = Field(None, ge=10, le=1000)

    @property
    def settling_s(self) -> float:
        return 1 + _TIME_CONSTANTS_TO_SETTLE / (2 * math.pi * (self.high_pass_hz or math.inf))

    def gains(self, hertz: Floats) -> NDArray[Any]:
        """The high-pass is the one RC stage that readers know from their amplifiers."""
        gains = np.ones(len(hertz), complex)
        if self.high_pass_hz:
            gains *= 1j * hertz / (1j * hertz + self.high_pass_hz)
        if self.low_pass_hz:
            gains *= low_pass(hertz, self.low_pass_hz, order=4)
        if self.notch_hz:
            distance = (hertz**2 - self.notch_hz**2) ** 2
            gains *= distance / (distance + (hertz * _NOTCH_WIDTH_HZ) ** 2)
        return gains


@dataclass(frozen=True)
class Traces:
    start_s: float
    step_s: float
    points: Floats
    """(rows, points) in µV, and NaN where nothing was recorded."""


def traces(
    reader: SpanReader, rows: Montage, filters: Filters, span_s: tuple[float, float], columns: int
) -> Traces:
    """Every sample, or where they are too many for the columns, each column's two extremes."""
    rate_hz = reader.rate_hz
    first, stop = math.floor(span_s[0] * rate_hz), math.ceil(span_s[1] * rate_hz) + 1
    per_column = (stop - first) // columns
    per_column = per_column if per_column > _MOST_SAMPLES_PER_COLUMN else 1
    stop = first + math.ceil((stop - first) / per_column) * per_column
    at_once = max(1, _VALUES_AT_ONCE // len(rows[0].weights) // per_column) * per_column
    parts, level = [], None
    for start in range(first, stop, at_once):
        span = reader.read(rows, start, min(start + at_once, stop), lead_s=filters.settling_s)
        part = span.filtered(filters.gains)
        if not filters.high_pass_hz:  # each piece lies about its own mean, so join them up
            part += 0 if level is None else np.nan_to_num(level - part[:, :1])
            level = part[:, -1:]
        parts.append(part if per_column == 1 else _extremes(part, per_column))
    step_s = (1 if per_column == 1 else per_column / 2) / rate_hz
    return Traces(first / rate_hz, step_s, np.concatenate(parts, axis=1))


def _extremes(samples: Floats, per_column: int) -> Floats:
    columns = samples.reshape(len(samples), -1, per_column)
    pairs = np.stack([np.fmin.reduce(columns, axis=2), np.fmax.reduce(columns, axis=2)], axis=2)
    falls = columns[..., :1] > columns[..., -1:]
    return np.where(falls, pairs[..., ::-1], pairs).reshape(len(samples), -1)
