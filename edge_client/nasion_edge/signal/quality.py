"""Finding the windows in which a channel cannot be trusted."""

import math

import numpy as np

from nasion_edge.signal.stage import Stage
from nasion_protos.base.arrays import Bools, Floats, Ints

_STUCK_LAG_S = 0.006
_STUCK_SHARE = 0.2
_LARGEST_UV = 1e9  # beyond any amplifier, and still safe to square in float32
_QUIETEST_SD_UV = 0.02
_LOUDEST_SD_UV = 1500.0
_LOUDEST_HUM_UV = 1000.0
_MAINS_HZ = 55.0
SETTLE_S = 2.0
"""How long the filters ring after a channel returns."""

_MISSING, _STUCK, _ROUGHNESS = range(3)


class QualityMeter(Stage[[Floats, Ints], tuple[Floats, Floats]]):
    """Tallies faults in the raw samples: missing, stuck (flat or clipped), and mains hum.

    The tallies are kept as running totals at the sample counts that the caller asks for, so a
    window's faults are the difference of two totals and no raw sample has to be kept.
    """

    def __init__(self, rate_hz: float, channels: int) -> None:
        self._lag = max(1, round(_STUCK_LAG_S * rate_hz))
        self._hum_gain = 2 * math.sin(math.pi * min(_MAINS_HZ / rate_hz, 0.5))
        self._recent: Floats = np.full((channels, 2 * self._lag), np.nan)
        self._offset: Floats = np.full((channels, 1), np.nan)
        self._totals = np.zeros((3, channels))

    def push(self, samples: Floats, marks: Ints) -> tuple[Floats, Floats]:
        """Return clean samples, and (marks, 3, channels) totals after `marks` of these samples.

        Clean samples are finite, and start from 0 so that a DC offset does not ring.
        """
        count, lag = samples.shape[1], self._lag
        joined = np.concatenate([self._recent, samples], axis=1)
        fresh = joined[:, 2 * lag :]
        edges = np.unique(np.append(0, marks[marks < count]))
        tallies = np.zeros((3, len(joined), len(edges)))
        if not -_LARGEST_UV < fresh.min() <= fresh.max() < _LARGEST_UV:
            missing = ~(np.abs(fresh) < _LARGEST_UV)
            tallies[_MISSING] = np.add.reduceat(missing, edges, axis=1, dtype=np.int32)
            fresh[missing] = np.nan
            _hold_last_value(joined)
        repeats = joined[:, lag:] == joined[:, :-lag]
        stuck = repeats[:, lag:] & repeats[:, :-lag]
        if stuck.any():
            tallies[_STUCK] = np.add.reduceat(stuck, edges, axis=1, dtype=np.int32)
        self._recent = joined[:, -2 * lag :].copy()

        changes = np.diff(joined[:, 2 * lag - 1 :], axis=1)
        clean = self._without_offset(fresh)
        if np.isnan(joined[:, 2 * lag - 1]).any():  # before a channel's first finite sample
            changes, clean = np.nan_to_num(changes), np.nan_to_num(clean)
        # Absolute changes, not squares: one wild sample must not drown the totals' precision.
        tallies[_ROUGHNESS] = np.add.reduceat(np.abs(changes, out=changes), edges, axis=1)
        totals = np.cumsum(np.dstack([self._totals, tallies]), axis=2)
        self._totals = totals[..., -1]
        return clean, np.moveaxis(totals[..., np.searchsorted(edges, marks)], 2, 0)

    def faulty(self, tallies: Floats, samples: Ints) -> Bools:
        """(windows, 3, channels) tallies over `samples` each -> (windows, channels)."""
        per_sample = tallies / samples[:, None, None]
        return (
            (tallies[:, _MISSING] > 0)
            | (per_sample[:, _STUCK] >= _STUCK_SHARE)
            | (per_sample[:, _ROUGHNESS] / self._hum_gain > _LOUDEST_HUM_UV)
        )

    def _without_offset(self, samples: Floats) -> Floats:
        for row in np.flatnonzero(np.isnan(self._offset)):
            self._offset[row] = samples[row, np.argmax(np.isfinite(samples[row]))]
        return samples - self._offset


def implausible(windows: Floats) -> Bools:
    """(windows, channels, samples) after filtering -> which are too quiet or loud to be EEG."""
    power = np.vecdot(windows, windows) / windows.shape[-1]
    return (power < _QUIETEST_SD_UV**2) | (power > _LOUDEST_SD_UV**2)


def _hold_last_value(samples: Floats) -> None:
    latest = np.where(np.isnan(samples), 0, np.arange(samples.shape[1]))
    samples[:] = np.take_along_axis(samples, np.maximum.accumulate(latest, axis=1), axis=1)
