"""Random levels, as another amplifier, age or reference would give."""

import numpy as np

from nasion_protos.base.arrays import Bools, Tensors
from nasion_protos.study.plan import Columns


def _absolute_columns(names: tuple[str, ...]) -> Bools:
    """Those that the network also gets relative to the person's baseline."""
    known = set(names)
    return np.array([f"{name}/relative" in known for name in names])


def shift_levels(
    inputs: Tensors, columns: Columns, sds: Tensors, size: float, rng: np.random.Generator
) -> None:
    """Add noise of `size` SDs to each absolute column, the same on all of a sample's channels."""
    for name, names in columns.items():
        values = inputs[name]
        shape = (len(values), *[1] * (values.ndim - 2), len(names))
        spread = np.float32(size) * sds[name] * _absolute_columns(names)
        values += rng.standard_normal(shape, np.float32) * spread
