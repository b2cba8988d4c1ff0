"""95% intervals from resampling subjects.

A statistic is carried as draws: its value on the real subjects first, then one per resample.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import stats

from nasion_protos.base.arrays import Floats
from nasion_protos.wire.updates import seeded

Draws = dict[str, Floats]
"""Per metric, (1 + resamples,)."""
Estimate = dict[str, float | None]
"""`value`, `low` and `high`; None where there is none."""

_RESAMPLES = 2000


def subject_weights(site: str, subjects: int) -> Floats:
    """(1 + resamples, subjects): how often each is drawn. All arms share it, which pairs them."""
    rng = seeded("bootstrap", site)
    drawn = rng.multinomial(subjects, np.full(subjects, 1 / subjects), _RESAMPLES)
    return np.vstack([np.ones(subjects), drawn])


def ratio(above: Floats, below: Floats) -> Floats:
    """NaN for 0 / 0, without a warning."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return above / below


def mean_of_known(values: Floats, axis: int = 0) -> Floats:
    return ratio(np.nansum(values, axis), np.isfinite(values).sum(axis))


def mean_over_subjects(weights: Floats, values: Floats) -> Floats:
    """(draws, subjects), (subjects,) -> (draws,). A subject without a value is passed over."""
    return ratio(weights @ np.nan_to_num(values), weights @ np.isfinite(values))


def estimates(draws: Mapping[str, Floats], subjects: int, sites: int = 1) -> dict[str, Estimate]:
    """Expanded percentile intervals.

    Plain percentiles are too narrow for few subjects, so the tails are moved out to where a t
    interval would end: Φ(−sqrt(n / f) · t(0.975, f)), with f = subjects − sites.
    """
    freedom = subjects - sites
    result = {}
    for metric, values in draws.items():
        estimate: Estimate = dict.fromkeys(("value", "low", "high"))
        resampled = values[1:][np.isfinite(values[1:])]
        if math.isfinite(values[0]):
            estimate["value"] = float(values[0])
            if freedom > 0 and len(resampled):
                tail = stats.norm.sf(math.sqrt(subjects / freedom) * stats.t.ppf(0.975, freedom))
                estimate["low"], estimate["high"] = np.quantile(
                    resampled, [tail, 1 - tail]
                ).tolist()
        result[metric] = estimate
    return result
