"""Where the gaps of a recording are, and what true time each sample has."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nasion_edge.recordings.formats.source import Stretch
from nasion_protos.base.arrays import Floats

_LONGEST_JITTER_S = 1.0
_ARRIVAL_DELAY_S = 0.25
_CLOCK_ERROR = 0.002  # how far a crystal, seen through jittery stamps, strays from its round rate
RATE_TOLERANCE = 0.01


def stretches_from(
    frames: int, rate_hz: float, restarts: Mapping[int, float | None]
) -> tuple[Stretch, ...]:
    """`restarts` gives the first frame after each break, and its true time if that is known."""
    edges = [0, *sorted(frame for frame in restarts if 0 < frame < frames), frames]
    stretches, end_s = [], 0.0
    for first, stop in pairwise(edges):
        start_s = max(end_s, restarts.get(first) or 0.0) if first else 0.0
        stretches.append(Stretch(first, stop, start_s))
        end_s = start_s + (stop - first) / rate_hz
    return tuple(stretches)


def times_of(frames: Floats, stretches: tuple[Stretch, ...], rate_hz: float) -> Floats:
    """The true times of these places among the stored samples."""
    firsts = np.array([stretch.first for stretch in stretches])
    starts_s = np.array([stretch.start_s for stretch in stretches])
    within = np.maximum(np.searchsorted(firsts, frames + 1e-6, side="right") - 1, 0)
    return starts_s[within] + (frames - firsts[within]) / rate_hz


def spans_of(
    frames: Floats, lengths: Floats, stretches: tuple[Stretch, ...], rate_hz: float
) -> list[tuple[float, float]]:
    """The true onsets and durations of spans of stored samples. One sample marks an instant."""
    onsets_s = times_of(frames, stretches, rate_hz)
    ends_s = times_of(frames + lengths - 1, stretches, rate_hz) + 1 / rate_hz
    durations_s = np.where(lengths > 1 + 1e-6, ends_s - onsets_s, 0.0)
    return list(zip(onsets_s.round(9).tolist(), durations_s.round(9).tolist(), strict=True))


@dataclass(frozen=True)
class Clock:
    """What a timestamp for each sample shows."""

    rate_hz: float
    """NaN if the stamps do not advance."""
    uncertainty: float
    """As a share of the rate."""
    restarts: dict[int, float]
    backwards: list[int]
    """The samples whose stamp lies before the last one's, by more than jitter explains."""

    def allows(self, rate_hz: float) -> bool:
        return not abs(self.rate_hz / rate_hz - 1) > max(self.uncertainty, RATE_TOLERANCE)

    @property
    def round_rate_hz(self) -> float:
        """The roundest rate that the stamps allow."""
        tolerance = min(self.uncertainty, RATE_TOLERANCE)
        near = (round(self.rate_hz, digits) for digits in range(7))
        allowed = (rate for rate in near if abs(rate / self.rate_hz - 1) <= tolerance)
        return next(allowed, self.rate_hz)


def clock_of(stamps_s: Floats, *, on_arrival: bool = False) -> Clock:
    """Regular stamps show a single lost sample; jittery ones only a gap beyond their jitter.

    Stamps that a computer made `on_arrival` of the samples may be late without any loss.
    """
    steps_s = np.diff(stamps_s)
    if not (steps_s > 0).any():
        return Clock(math.nan, 0.0, {}, (1 + np.flatnonzero(steps_s < 0)).tolist())
    usual_s = float(np.median(steps_s))
    jitter_s = float(np.quantile(np.abs(steps_s - usual_s), 0.98, method="lower"))
    allowance_s = max(usual_s / 2, min(4 * jitter_s, _LONGEST_JITTER_S))
    if on_arrival or jitter_s > usual_s / 2:
        allowance_s = max(allowance_s, _ARRIVAL_DELAY_S)
    if usual_s < np.median(steps_s[steps_s > 0]) / 2:  # bursts of samples share one stamp
        jitter_s = float(np.median(steps_s[steps_s > 0]))
        allowance_s = max(_LONGEST_JITTER_S, 1.5 * jitter_s)
    broken = np.abs(steps_s - usual_s) > allowance_s
    after = (1 + np.flatnonzero(broken)).tolist()
    restarts = {frame: float(stamps_s[frame] - stamps_s[0]) for frame in after}
    backwards = [frame for frame in after if steps_s[frame - 1] < 0]
    spanned_s, period_s = float(steps_s.sum(where=~broken)), _period_s(stamps_s, after)
    if not (spanned_s > 0 and period_s > 0):
        return Clock(math.nan, 0.0, restarts, backwards)
    uncertainty = max(float(np.ptp(steps_s[~broken])) * (1 + len(after)) / spanned_s, 1e-9)
    if jitter_s > usual_s / 2:
        uncertainty = max(uncertainty, _CLOCK_ERROR)
    return Clock(1 / period_s, uncertainty, restarts, backwards)


def _period_s(stamps_s: Floats, breaks: list[int]) -> float:
    """The slope of parallel lines fitted through the unbroken stretches."""
    rise = run = 0.0
    for part in np.split(stamps_s, breaks):
        places = np.arange(len(part)) - (len(part) - 1) / 2
        rise += float(places @ (part - part[0]))
        run += float(places @ places)
    return rise / run if run else math.nan


def rate_notes(stated_hz: float, clock: Clock) -> list[str]:
    if clock.allows(stated_hz):
        return []
    return [
        f"The stated rate of {stated_hz:g} Hz is used, but the timestamps show "
        f"{clock.rate_hz:.4g} Hz. Markers keep to their samples; times typed from a clock will not."
    ]
