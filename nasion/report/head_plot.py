"""A head seen from above, nose up, with electrodes on it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Ellipse, Polygon

from nasion_edge.channels.channel import Channel
from nasion_protos.base.arrays import Floats
from nasion_protos.base.electrodes import TEN_TWENTY
from nasion_protos.base.electrodes import positions as electrode_positions

HEAD_RADIUS = 1.25
"""The level of the nasion and the ears. Fpz, T7, Oz and T8 lie at radius 1."""

_OUTLINE, _FAINT, _USED, _REFERENCE = "#555555", "#cccccc", "#1f5fa8", "#c2571a"
_MOST_NAMES = 80


def project(positions: Floats) -> Floats:
    """(..., 3) -> (..., 2): the azimuthal equidistant view, with the equator at radius 1."""
    x, y, z = np.moveaxis(np.asarray(positions, dtype=np.float64), -1, 0)
    radius = np.arctan2(np.hypot(x, y), z) / (np.pi / 2)
    azimuth = np.arctan2(y, x)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth)], axis=-1)


def draw_head(ax: Axes, channels: Sequence[Channel]) -> None:
    """Used electrodes as dots, pairs as lines, a shared reference as a ring, and 10-20 faintly."""
    _draw_outline(ax)
    places = electrode_positions()
    ends = [(c.electrode, c.reference) for c in channels if c.used and c.electrode in places]
    references = {reference for _, reference in ends}
    # A line from every electrode to one reference would only hide the head.
    shared = {r for r in references if r in places and sum(r == end for _, end in ends) > 4}
    pairs = [(a, b) for a, b in ends if a and b and b in places and b not in shared]
    measured = {a for a, _ in ends if a} | {b for _, b in pairs}

    def points(names: Sequence[str]) -> tuple[Floats, Floats]:
        flat = project(np.array([places[name] for name in names]).reshape(-1, 3))
        return flat[:, 0], flat[:, 1]

    for pair in pairs:
        ax.plot(*points(pair), color=_USED, linewidth=1.2, alpha=0.6, zorder=3)
    rings = sorted(filter(None, shared))
    is_dense = len(measured) > 32
    ax.scatter(*points([n for n in TEN_TWENTY if n not in measured]), s=12, color=_FAINT, zorder=2)
    ax.scatter(*points(sorted(measured)), s=14 if is_dense else 36, color=_USED, zorder=4)
    ax.scatter(*points(rings), s=90, facecolors="none", edgecolors=_REFERENCE, zorder=4)
    for name in sorted({*measured, *rings}):
        if len(measured) <= _MOST_NAMES or name in TEN_TWENTY or name in rings:
            x, y = project(places[name])
            ax.annotate(
                name,
                (x, y),
                xytext=(0, 3 if is_dense else 5),
                textcoords="offset points",
                ha="center",
                fontsize=6 if is_dense else 8,
                zorder=5,
            )


def _draw_outline(ax: Axes) -> None:
    edge = HEAD_RADIUS
    nose = [(-0.14, edge - 0.008), (0, edge + 0.17), (0.14, edge - 0.008)]
    for shape in (
        Circle((0, 0), edge),
        Polygon(nose, closed=False),
        Ellipse((-edge - 0.06, 0), 0.12, 0.42),
        Ellipse((edge + 0.06, 0), 0.12, 0.42),
    ):
        shape.set(fill=False, edgecolor=_OUTLINE, linewidth=1.2, zorder=2)
        ax.add_patch(shape)
    for side, name in [(-1, "L"), (1, "R")]:
        ax.text(side * 1.2, 1.15, name, ha="center", color=_OUTLINE)
    ax.set(xlim=(-1.6, 1.6), ylim=(-1.45, 1.55), aspect="equal")
    ax.set_axis_off()
