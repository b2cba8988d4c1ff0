"""Heads: each site's electrodes, and maps of a value per channel."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure as Canvas
from matplotlib.image import AxesImage
from scipy.spatial.distance import cdist
from scipy.special import softmax

from nasion.report.canvas import INK, panel
from nasion.report.excerpts import recorded_channels
from nasion.report.head_plot import HEAD_RADIUS, draw_head, project
from nasion.report.page import Figure
from nasion.report.sample import SiteView
from nasion.report.wording import counted
from nasion_edge.channels.channel import Channel
from nasion_protos.base.arrays import Floats

_PIXELS = 56
_BLUR = 0.18
_FULL_WITHIN, _BLANK_BEYOND = 0.4, 0.52  # in head_plot's units, where Cz to T7 is 1


def electrodes_figure(sites: Sequence[SiteView]) -> Figure:
    panels = []
    for site in sites:
        if channels := recorded_channels(site):
            note = f"{counted(len(channels), 'channel')} recorded"
            if len({recording.features.layout for recording in site.recordings}) > 1:
                note += "; some recordings have others"
            panels.append(panel(site.name, note, partial(_draw_electrodes, channels), (330, 310)))
    caption = (
        "The electrodes of a typical recording at each site, seen from above with the nose up. "
        "A line joins two electrodes that were recorded against each other, a ring is a shared "
        "reference, and grey dots are standard places that the site does not use."
    )
    return Figure("electrodes", "Electrodes", caption, panels)


def draw_map(
    ax: Axes, positions: Floats, values: Floats, colours: str, scale: Normalize
) -> AxesImage:
    """(channels, 3) and (channels,) -> a head that is coloured only near its channels.

    A spline through two channels would paint a whole scalp that nobody measured.
    """
    known = np.isfinite(values)
    places = project(positions)
    axis = np.linspace(-HEAD_RADIUS, HEAD_RADIUS, _PIXELS)
    grid = np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)
    field, opacity = np.zeros((2, len(grid)))
    if known.any():
        distances = cdist(grid, places[known])
        field = softmax(-0.5 * (distances / _BLUR) ** 2, axis=1) @ values[known]
        opacity = np.interp(distances.min(axis=1), [_FULL_WITHIN, _BLANK_BEYOND], [1, 0])
    image = ax.imshow(
        field.reshape(_PIXELS, _PIXELS),
        alpha=opacity.reshape(_PIXELS, _PIXELS),
        cmap=colours,
        norm=scale,
        extent=(-HEAD_RADIUS, HEAD_RADIUS, -HEAD_RADIUS, HEAD_RADIUS),
        origin="lower",
        interpolation="bilinear",
    )
    draw_head(ax, ())
    image.set_clip_path(ax.patches[0])
    for standard_places in list(ax.collections):
        standard_places.remove()
    ax.plot(*places[known].T, "o", color=INK, markersize=2.4, mec="white", mew=0.4)
    return image


def _draw_electrodes(channels: Sequence[Channel], canvas: Canvas) -> None:
    draw_head(canvas.add_axes((0, 0, 1, 1)), channels)
