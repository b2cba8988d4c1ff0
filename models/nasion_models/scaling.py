"""Feature scaling, agreed from sums and never from rows."""

from collections.abc import Sequence

import numpy as np

from nasion_protos.arrays import Tensors
from nasion_protos.plan import Columns

_PREFIX = "scaling."
_SMALLEST_SD = 1e-4
_VALUES_AT_ONCE = 2**17


def sums_of(inputs: Tensors, columns: Columns) -> Tensors:
    """For each input, (3, columns): the count, sum and sum of squares of its present values."""
    sums: Tensors = {name: np.zeros((3, len(names))) for name, names in columns.items()}
    for name, total in sums.items():
        rows = inputs[name].reshape(-1, total.shape[1])
        at_once = max(1, _VALUES_AT_ONCE // total.shape[1])
        for start in range(0, len(rows), at_once):
            part = rows[start : start + at_once].astype(np.float64)
            total += np.nansum([~np.isnan(part), part, part**2], axis=1)
    return sums


def scaling_from(sites: Sequence[Tensors]) -> Tensors:
    """The network's scaling weights. Each site that has a column counts equally for it."""
    scaling: Tensors = {}
    for name in sites[0]:
        counts, sums, squares = np.stack([site[name] for site in sites], axis=1)
        shares = (counts > 0) / np.maximum(counts, 1) / np.maximum((counts > 0).sum(axis=0), 1)
        mean = (shares * sums).sum(axis=0)
        sd = np.sqrt(np.maximum((shares * squares).sum(axis=0) - mean**2, 0))
        scaling[f"{_PREFIX}{name}.mean"] = mean.astype(np.float32)
        scaling[f"{_PREFIX}{name}.sd"] = np.where(sd < _SMALLEST_SD, 1, sd).astype(np.float32)
    return scaling


def sds_in(weights: Tensors, columns: Columns) -> Tensors:
    return {name: weights[f"{_PREFIX}{name}.sd"] for name in columns}


def trained_part(weights: Tensors) -> Tensors:
    return {name: value for name, value in weights.items() if not name.startswith(_PREFIX)}
