"""Spherical splines (Perrin et al., 1989) from any set of channels to a fixed layout."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legval
from scipy.linalg import block_diag

from nasion_edge.signal.channel_graph import ChannelGraph
from nasion_protos.base.arrays import Floats
from nasion_protos.base.electrodes import positions

_STIFFNESS = 4
_TERMS = 50
_RIDGE = 1e-8


def interpolation(graph: ChannelGraph, targets: Sequence[str]) -> Floats | None:
    """(targets, channels): the smoothest scalp field that fits, against the targets' average.

    Only differences within a connected group constrain the field, so bipolar channels serve as
    well as referential ones. None if no two electrodes are connected.
    """
    groups = [group for group in graph.groups() if len(group) > 1]
    if not groups:
        return None
    sources = [electrode for group in groups for electrode in group]
    centring = block_diag(*(np.eye(len(group)) - 1 / len(group) for group in groups))
    measured = np.vstack([graph.against_average(group) for group in groups])
    fit = centring @ _kernel(sources, sources) @ centring + _RIDGE * np.eye(len(sources))
    field = _kernel(targets, sources) @ centring @ np.linalg.solve(fit, measured)
    return field - field.mean(axis=0)


def _kernel(rows: Sequence[str], columns: Sequence[str]) -> Floats:
    places = positions()
    cosines = np.array([places[n] for n in rows]) @ np.array([places[n] for n in columns]).T
    degree = np.arange(1.0, _TERMS + 1)
    factors = (2 * degree + 1) / (degree * (degree + 1)) ** _STIFFNESS / (4 * np.pi)
    return legval(cosines, np.append(0, factors))
