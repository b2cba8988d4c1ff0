"""Feature scaling, agreed from sums and never from rows."""

from collections.abc import Mapping

import numpy as np

from nasion_protos.base.arrays import Ints, Tensors
from nasion_protos.study.plan import Columns
from nasion_protos.wire.fixed_point import from_wide, to_wide

_PREFIX = "scaling."
_SMALLEST_SD = 1e-4
_VALUES_AT_ONCE = 2**17


def sums_of(inputs: Tensors, columns: Columns) -> Tensors:
    """For each input, (3, columns): the count, sum and sum of squares of its present values."""
    sums = blank_sums(columns)
    for name, total in sums.items():
        rows = inputs[name].reshape(-1, total.shape[1])
        at_once = max(1, _VALUES_AT_ONCE // total.shape[1])
        for start in range(0, len(rows), at_once):
            part = rows[start : start + at_once].astype(np.float64)
            total += np.nansum([~np.isnan(part), part, part**2], axis=1)
    return sums


def blank_sums(columns: Columns) -> Tensors:
    return {name: np.zeros((3, len(names))) for name, names in columns.items()}


def moments_of(sums: Tensors) -> dict[str, Ints]:
    """What a site adds: for each column 1 if it has it, its mean, and its mean square."""
    return {name: to_wide(each / np.maximum(each[0], 1)) for name, each in sums.items()}


def scaling_from(moments: Mapping[str, Ints]) -> Tensors:
    """The scaling weights, from the sites' total. Each site that has a column counts equally."""
    scaling: Tensors = {}
    for name, total in moments.items():
        sites, *rest = from_wide(total)
        mean, square = rest / np.maximum(sites, 1)
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        scaling[f"{_PREFIX}{name}.mean"] = mean.astype(np.float32)
        scaling[f"{_PREFIX}{name}.sd"] = np.where(sd < _SMALLEST_SD, 1, sd).astype(np.float32)
    return scaling


def sds_in(weights: Tensors, columns: Columns) -> Tensors:
    return {name: weights[f"{_PREFIX}{name}.sd"] for name in columns}


def trained_part(weights: Tensors) -> Tensors:
    return {name: value for name, value in weights.items() if not name.startswith(_PREFIX)}
