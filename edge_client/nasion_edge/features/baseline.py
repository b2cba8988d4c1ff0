"""A person's own level of each feature, from past windows alone.

Values are (windows, rows, columns), where a row is a channel, with NaN for absent.
"""

import math
from typing import Protocol

import numpy as np

from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study

_MOST_KEPT = 600
_REFRESH_S = 10.0
_EAGER_WINDOWS = 20
_RAISED = math.log(1.5)
_ADMIT_ONE_RAISED_IN = 6


class Baseline(Protocol):
    def subtract(self, values: Floats, activity: Floats) -> Floats:
        """Values minus the baseline. `activity` is (windows, rows) of log line length."""

    def end_calibration(self) -> None: ...

    def work_ahead(self) -> None: ...


class RunningBaseline:
    """A low percentile of each row's recent windows.

    A long seizure must not become its own baseline, yet a lasting change (a new electrode, sleep)
    must. So windows whose line length is raised enter the history at a sixth of the rate.

    The percentile is refreshed at fixed window numbers, which is cheap and ignores chunk size.

    A row has no level until it has `warm_up_s` of history, and so counts as at its level. That
    history then becomes its median: an amplifier that is quiet for its first seconds would
    otherwise make all that follows look raised.
    """

    def __init__(self, study: Study, rows: int, columns: int, warm_up_s: float = 0.0) -> None:
        spanned = max(1, round(study.features.baseline_s / study.signal.step_s))
        self._keep_every = math.ceil(spanned / _MOST_KEPT)
        self._refresh_every = math.ceil(_REFRESH_S / study.signal.step_s)
        self._share = study.features.baseline_percentile / 100
        shape = (rows, columns + 1, math.ceil(spanned / self._keep_every))
        self._history = np.full(shape, np.inf, np.float32)
        self._level = np.full(shape[:2], np.nan, np.float32)
        self._admitted = np.zeros(rows, np.int64)
        self._seen = 0
        self._refreshed_after: int | None = None
        wanted = math.ceil(warm_up_s / study.signal.step_s / self._keep_every)
        self._warm_up = min(wanted, shape[2])
        self._is_cold = np.full(rows, self._warm_up > 0)

    def subtract(self, values: Floats, activity: Floats) -> Floats:
        values = np.dstack([values, activity])
        relative = np.empty_like(values)
        start = 0
        while start < len(values):
            self.work_ahead()
            part = slice(start, start + self._period - self._seen % self._period)
            level = np.where(np.isnan(self._level), values[part], self._level)
            relative[part] = values[part] - level
            self._admit(values[part], relative[part, :, -1])
            start = part.stop
        return relative[..., :-1]

    def end_calibration(self) -> None:
        self._refresh()

    def work_ahead(self) -> None:
        if self._seen % self._period == 0 and self._refreshed_after != self._seen:
            self._refresh()

    @property
    def _period(self) -> int:
        return 1 if self._seen < _EAGER_WINDOWS else self._refresh_every

    def _admit(self, values: Floats, excess: Floats) -> None:
        numbers = self._seen + np.arange(len(values))[:, None]
        self._seen += len(values)
        every = self._keep_every * np.where(excess > _RAISED, _ADMIT_ONE_RAISED_IN, 1)
        admitted = (numbers % every == 0) & ~np.isnan(excess)
        slots = (self._admitted + np.cumsum(admitted, axis=0) - 1) % self._history.shape[2]
        windows, rows = np.nonzero(admitted)
        kept = values[windows, rows]
        self._history[rows, :, slots[windows, rows]] = np.where(np.isnan(kept), np.inf, kept)
        self._admitted += admitted.sum(axis=0)

    def _refresh(self) -> None:
        self._refreshed_after = self._seen
        for row in np.flatnonzero(self._is_cold & (self._admitted >= self._warm_up)):
            first = self._history[row, :, : self._admitted[row]]
            first[:], self._is_cold[row] = np.sort(first)[:, first.shape[1] // 2, None], False
        kept = self._history[..., : max(1, self._admitted.max())]
        is_full = kept.max(initial=0) < np.inf
        counts = np.full(kept.shape[:2], kept.shape[2]) if is_full else (kept < np.inf).sum(axis=2)
        ranks = np.floor(self._share * np.maximum(counts - 1, 0) + 1e-9).astype(np.int64)
        # A full history has one rank for all, and then needs no whole sort.
        ordered = np.partition(kept, ranks.max(initial=0), axis=2) if is_full else np.sort(kept)
        level = np.take_along_axis(ordered, ranks[..., None], axis=2)[..., 0]
        self._level = np.where((counts > 0) & ~self._is_cold[:, None], level, np.float32(np.nan))


class SubjectBaseline:
    """The mean over a person's calibration recordings, or else over their windows so far.

    A mean forgets a bad start by itself, so it needs no warm-up.
    """

    def __init__(self, study: Study, rows: int, columns: int, warm_up_s: float = 0.0) -> None:
        self._sums = np.zeros((rows, columns))
        self._counts = np.zeros((rows, columns))
        self._settled = np.zeros((rows, columns), bool)

    def subtract(self, values: Floats, activity: Floats) -> Floats:
        counted = ~np.isnan(values) & ~self._settled
        sums = self._sums + np.cumsum(np.where(counted, values, 0), axis=0, dtype=np.float64)
        counts = self._counts + np.cumsum(counted, axis=0)
        self._sums, self._counts = sums[-1], counts[-1]
        return (values - sums / np.maximum(counts, 1)).astype(np.float32)

    def end_calibration(self) -> None:
        self._settled = self._counts > 0

    def work_ahead(self) -> None:
        """A mean has nothing slow to do."""


BASELINES: dict[str, type[RunningBaseline | SubjectBaseline]] = {
    "running": RunningBaseline,
    "subject": SubjectBaseline,
}
