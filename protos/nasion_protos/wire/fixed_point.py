"""Sums in fixed point, so that the order in which updates arrive cannot change a bit.

No sum overflows. A value is below 2^8, so below 2^30 in steps of 2^-22. A weight is at most 2^21,
and there are at most 2^12 sites: the total is below 2^63, which int64 holds. A wide value has
four digits of at most 2^42 each, whose totals stay below 2^55.
"""

import numpy as np

from nasion_protos.base.arrays import Floats, Ints

VALUE_LIMIT = 2.0**8 - 1
WIDE_LIMIT = 1e30
WEIGHT_LIMIT = 2**21
SITE_LIMIT = 2**12
_STEPS_PER_UNIT = 2.0**22
_AT_ONCE = 2**13
_PLACES = 2.0 ** np.array([60, 18, -24, -66])


def to_fixed(values: Floats) -> Ints:
    return np.rint(values.astype(np.float64) * _STEPS_PER_UNIT).astype(np.int64)


def add_fixed(total: Ints, values: Floats, weight: int) -> None:
    """In place, and piece by piece, so that no copy of a whole model is made."""
    sums, added = total.reshape(-1, copy=False), values.reshape(-1)
    for start in range(0, len(sums), _AT_ONCE):
        sums[start : start + _AT_ONCE] += weight * to_fixed(added[start : start + _AT_ONCE])


def from_fixed(total: Ints, divisor: int) -> Floats:
    return np.divide(total, _STEPS_PER_UNIT * divisor, out=np.empty(total.shape, np.float32))


def to_wide(values: Floats) -> Ints:
    """(...) -> (..., 4) digits, for values of any size from 1e-19 to WIDE_LIMIT."""
    rest, digits = values.astype(np.float64), []
    for place in _PLACES:
        digits.append(np.trunc(rest / place))
        rest = rest - digits[-1] * place
    return np.stack(digits, axis=-1).astype(np.int64)


def from_wide(total: Ints) -> Floats:
    return (total * _PLACES).sum(axis=-1)
