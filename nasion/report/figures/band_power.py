"""Scalp maps of power in each frequency band, and of how the classes differ in it."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from nasion.report.canvas import panel, shortened
from nasion.report.excerpts import Excerpt
from nasion.report.figures.scalp import draw_map
from nasion.report.page import Panel
from nasion.report.sample import SiteView
from nasion_edge.features.arithmetic.spectra import band_powers, bands_of
from nasion_edge.signal.montage import Layout, layout_positions
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study

CAPTION = (
    "The strength of each rhythm in the model's channels, averaged over excerpts of a few "
    "subjects. The top row is one class. Each row below shows how another class differs from it: "
    "red is stronger, blue is weaker, and 3 dB is twice the power. Dots are channels (a pair lies "
    "midway between its electrodes), and scalp far from any is left blank. This describes the "
    "EEG, not the model."
)

_MOST_CLASSES = 4
_WIDTH, _ROW_HEIGHT, _TITLE_HEIGHT = 500, 112, 32


def band_power_panels(site: SiteView, excerpts: Sequence[Excerpt], study: Study) -> list[Panel]:
    levels = class_levels_db(excerpts, study)
    if not levels or not bands_of(study.signal):
        return []
    shown = dict(list(levels.items())[:_MOST_CLASSES])
    note = site.whose(len({excerpt.source.subject for excerpt in excerpts}))
    if len(shown) < len(study.classes):
        note += f"; {len(shown)} of the {len(study.classes)} classes"
    size = (_WIDTH, _TITLE_HEIGHT + _ROW_HEIGHT * len(shown))
    return [panel(site.name, note, partial(_draw, shown, excerpts[0].layout, study), size)]


def class_levels_db(excerpts: Sequence[Excerpt], study: Study) -> dict[str, Floats]:
    """For each class found: (channels, bands) in dB above 1 µV², NaN where nothing is known.

    Each subject counts once, so that one with a long event does not set that class's level.
    """
    by_subject: dict[tuple[int, str], list[Floats]] = {}
    for excerpt in excerpts:
        for batch, labels in zip(excerpt.batches, excerpt.labels, strict=True):
            powers = band_powers(batch)
            known = batch.present[:, None] & (powers > 0)
            decibels = 10 * np.log10(np.where(known, powers, np.nan))
            for label in np.unique(labels[labels >= 0]).tolist():
                key = label, excerpt.source.subject
                by_subject.setdefault(key, []).append(decibels[labels == label])
    means: dict[str, list[Floats]] = {}
    for (label, _), parts in sorted(by_subject.items()):
        means.setdefault(study.classes[label], []).append(_mean(np.concatenate(parts)))
    levels = {name: _mean(np.array(subjects)) for name, subjects in means.items()}
    return {name: level for name, level in levels.items() if np.isfinite(level).any()}


def _mean(values: Floats) -> Floats:
    counts = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(counts, counts, np.nan)


def _draw(levels: Mapping[str, Floats], layout: Layout, study: Study, canvas: Canvas) -> None:
    (first, reference), *others = levels.items()
    differences = {name: level - reference for name, level in others}
    reach = max([1.0, *(np.nan_to_num(np.abs(d)).max() for d in differences.values())])
    own_scale = Normalize(float(np.nanmin(reference)) - 0.1, float(np.nanmax(reference)) + 0.1)
    rows = [(shortened(first), reference, "viridis", own_scale)] + [
        (f"{shortened(name)} −\n{shortened(first)}", values, "RdBu_r", Normalize(-reach, reach))
        for name, values in differences.items()
    ]
    bands, (lowest, highest) = bands_of(study.signal), study.signal.band_hz
    top = 1 - _TITLE_HEIGHT / (_TITLE_HEIGHT + _ROW_HEIGHT * len(rows))
    height, width = top / len(rows), 0.81 / len(bands)
    for row, (label, values, colours, scale) in enumerate(rows):
        bottom = top - (row + 1) * height
        canvas.text(0.035, bottom + height / 2, label, rotation=90, ha="center", va="center")
        for column, (band, (low, high)) in enumerate(bands.items()):
            ax = canvas.add_axes((0.07 + column * width, bottom, width, height))
            image = draw_map(ax, layout_positions(layout), values[:, column], colours, scale)
            if row == 0:
                title = f"{band}\n{max(low, lowest):g}–{min(high, highest):g} Hz"
                canvas.text(0.07 + (column + 0.5) * width, top, title, ha="center", va="bottom")
        bar = canvas.add_axes((0.89, bottom + 0.12 * height, 0.018, 0.76 * height))
        canvas.colorbar(image, bar, ticks=MaxNLocator(4, integer=True), format="%g dB")
