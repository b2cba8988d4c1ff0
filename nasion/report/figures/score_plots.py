"""Learning curves, ROC curves and confusion matrices, one panel per site."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator, PercentFormatter
from sklearn.metrics import roc_curve

from nasion.report.canvas import ARM_COLOURS, ARM_NAMES, FAINT, INK, panel, shortened
from nasion.report.page import Figure, Panel
from nasion_protos.base.arrays import Floats, Ints
from nasion_protos.study.schema import Study

_MOST_NUMBERED_CLASSES = 6
_FALSE_RATES = np.linspace(0, 1, 201) ** 2  # finest near 0, where a detector works

Curve = Mapping[int, float]
"""A value for each round that has one."""


@dataclass(frozen=True)
class ScoredWindows:
    """Windows of subjects that the model was not trained on."""

    labels: Ints
    probabilities: Floats


def accuracy_panel(
    site: str, note: str, curves: Mapping[str, Curve], study: Study, chosen: int | None = None
) -> Panel:
    def draw(canvas: Canvas) -> None:
        ax, chance = _rounds_axes(canvas, curves, chosen), 1 / len(study.classes)
        ax.axhline(chance, color=FAINT, linestyle="--", linewidth=1)
        lowest = min(chance, *(value for curve in curves.values() for value in curve.values()))
        ax.set(ylim=(max(0, lowest - 0.05), 1.01), ylabel="balanced accuracy")
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))

    return panel(site, note, draw)


def loss_panel(
    site: str, note: str, curves: Mapping[str, Curve], chosen: int | None = None
) -> Panel:
    def draw(canvas: Canvas) -> None:
        ax = _rounds_axes(canvas, curves, chosen)
        highest = max(0.01, *(value for curve in curves.values() for value in curve.values()))
        ax.set(ylim=(0, 1.1 * highest), ylabel="training loss")

    return panel(site, note, draw)


def roc_figure(
    sites: Mapping[str, Mapping[str, ScoredWindows]],
    notes: Mapping[str, str],
    study: Study,
    whose: str,
) -> Figure:
    """`sites` holds each site's windows, as scored by each way of training."""
    panels = [
        panel(site, notes[site], partial(_draw_roc, arms, study)) for site, arms in sites.items()
    ]
    if len(study.classes) == 2:
        what = f"{_target(study)} windows that are found, against the share of other windows"
    else:
        what = "a class's windows that are found (averaged over classes), against that of others"
    caption = (
        f"For every threshold: the share of {what} flagged by mistake. The nearer the top left "
        f"corner, the better; the dashed diagonal is chance. {whose}"
    )
    key = arms_key({arm for arms in sites.values() for arm in arms})
    return Figure("roc", "ROC curves", caption, panels, key)


def confusion_figure(
    sites: Mapping[str, Floats], notes: Mapping[str, str], study: Study, whose: str
) -> Figure:
    """`sites` holds each site's (true, called) counts."""
    panels = [
        panel(site, notes[site], partial(_draw_confusion, counts, study))
        for site, counts in sites.items()
    ]
    caption = (
        "Each row holds the windows of one true class, and shows what the model called "
        f"them. A perfect model has 100% all along the diagonal. {whose}"
    )
    return Figure("confusion", "What is mistaken for what", caption, panels)


def arms_key(arms: Collection[str]) -> list[tuple[str, str]]:
    return [(ARM_NAMES[arm], colour) for arm, colour in ARM_COLOURS.items() if arm in arms]


def _target(study: Study) -> str:
    return study.events.label if study.events else study.classes[1]


def _rounds_axes(canvas: Canvas, curves: Mapping[str, Curve], chosen: int | None) -> Axes:
    ax = canvas.subplots()
    for arm, curve in reversed(list(curves.items())):
        marker = "o" if len(curve) < 6 else ""
        ax.plot(list(curve), list(curve.values()), color=ARM_COLOURS[arm], marker=marker, ms=3)
    if chosen is not None:
        ax.axvline(chosen, color=INK, linestyle=":", linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.set_xlabel("round")
    return ax


def _draw_roc(arms: Mapping[str, ScoredWindows], study: Study, canvas: Canvas) -> None:
    ax = canvas.subplots()
    ax.plot([0, 1], [0, 1], color=FAINT, linestyle="--", linewidth=1)
    for arm, scored in reversed(list(arms.items())):
        is_binary = len(study.classes) == 2
        targets = [study.classes.index(_target(study))] if is_binary else np.unique(scored.labels)
        curves = [roc_curve(scored.labels == t, scored.probabilities[:, t])[:2] for t in targets]
        found = np.mean([np.interp(_FALSE_RATES, *curve) for curve in curves], axis=0)
        ax.plot([0, *_FALSE_RATES], [0, *found], color=ARM_COLOURS[arm], clip_on=False)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="flagged by mistake", ylabel="found")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set(ticks=[0, 0.5, 1], ticklabels=["0%", "50%", "100%"])
    canvas.subplots_adjust(right=0.93)


def _draw_confusion(counts: Floats, study: Study, canvas: Canvas) -> None:
    totals = counts.sum(axis=1, keepdims=True)
    shares = counts / np.where(totals, totals, np.nan)
    count = len(study.classes)
    is_crowded = count > 3
    bottom = 0.36 if is_crowded else 0.18
    ax = canvas.add_axes((0.33, bottom, 0.63, 0.98 - bottom))
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    named = range(0, count, 1 + count // 13)
    names = [shortened(study.classes[index], 9 if count == 3 else 11) for index in named]
    ax.set_xticks(named, names, rotation=90 if is_crowded else 0)
    ax.set_yticks(named, names)
    ax.set(xlabel="called", ylabel="truly")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    if count <= _MOST_NUMBERED_CLASSES:
        for (row, column), share in np.ndenumerate(shares):
            text = "–" if np.isnan(share) else f"{share:.0%}"
            ax.text(column, row, text, ha="center", va="center", color="w" if share > 0.55 else INK)
