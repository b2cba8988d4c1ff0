"""Sums in fixed point, so that the order in which updates arrive cannot change a bit.

A value takes 8 + 22 bits, a weight 21 and 4,096 sites 12: 63 in all, which int64 holds.
"""

import numpy as np

from nasion_protos.arrays import Floats, Ints

VALUE_LIMIT = 2.0**8 - 1
WEIGHT_LIMIT = 2**21
SITE_LIMIT = 2**12
_STEPS_PER_UNIT = 2.0**22


def to_fixed(values: Floats) -> Ints:
    return np.rint(values.astype(np.float64) * _STEPS_PER_UNIT).astype(np.int64)


def from_fixed(total: Ints, divisor: int) -> Floats:
    return (total / (_STEPS_PER_UNIT * divisor)).astype(np.float32)
