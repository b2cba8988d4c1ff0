"""From timestamps to unbroken stretches of signal."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nasion_protos.base.arrays import Floats

GAP_ALLOWANCE_S = 0.5
_LONGEST_BURST_S = 2.0


@dataclass(frozen=True)
class Stretch:
    """Some of the samples just received, with no gap among them."""

    part: slice
    start_s: float
    """Seconds of signal since the stream's first sample, gaps included."""
    after_gap: bool


class Timeline:
    """Counts samples, and lets raw timestamps say only where the count breaks.

    Wireless amplifiers stamp in bursts: too close together within one, too far apart between
    two. So a gap is a sample that is later than the last seconds' stamps can account for.
    """

    def __init__(self, rate_hz: float, *, allowance_s: float = GAP_ALLOWANCE_S) -> None:
        self._rate_hz = rate_hz
        self._allowance_s = allowance_s
        self._memory = max(1, round(_LONGEST_BURST_S * rate_hz))
        self._recent: Floats = np.empty(0)
        self._origin_s = 0.0
        self._count = 0
        self._skipped = False

    @property
    def end_s(self) -> float:
        return self._origin_s + self._count / self._rate_hz

    def skip(self, stamps: Floats) -> None:
        """Let these samples pass unread, so that the next ones come after a gap."""
        self.split(stamps)
        self._skipped = True

    def split(self, stamps: Floats) -> list[Stretch]:
        known = len(self._recent)
        joined = np.concatenate([self._recent, stamps])
        excess = np.diff(joined) - 1 / self._rate_hz
        suspects = 1 + np.flatnonzero((excess > self._allowance_s) | (excess < -_LONGEST_BURST_S))
        gaps_s = {0: 0.0} if self._skipped else {}
        self._skipped, unbroken_from = False, 0
        for index in suspects[suspects >= known].tolist():
            before = joined[max(unbroken_from, index - self._memory) : index]
            due = (before + np.arange(len(before), 0, -1) / self._rate_hz).max()
            if excess[index - 1] < 0 or joined[index] - due > self._allowance_s:
                gaps_s[index - known] = max(0.0, float(joined[index] - due))
                unbroken_from = index
        self._recent = joined[unbroken_from:][-self._memory :]

        stretches = []
        for first, stop in pairwise(sorted({0, *gaps_s, len(stamps)})):
            if first in gaps_s:
                self._origin_s, self._count = round(self.end_s + gaps_s[first], 6), 0
            stretches.append(Stretch(slice(first, stop), self.end_s, first in gaps_s))
            self._count += stop - first
        return stretches
