"""Which channels the model leans on: drop each from the signal path, and see what changes."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from nasion.report.canvas import panel
from nasion.report.excerpts import Excerpt
from nasion.report.figures.scalp import draw_map
from nasion.report.page import Panel
from nasion.report.sample import SiteView, telling_stretch
from nasion_edge.features.inputs import InputStage
from nasion_edge.signal.montage import Layout, layout_positions
from nasion_edge.signal.windows import WindowBatch
from nasion_models.classifier import Classifier, probabilities_of
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.base.electrodes import TEN_TWENTY
from nasion_protos.study.schema import Study

CAPTION = (
    "Each of the model's channels was taken away in turn, as if it had failed. The "
    "darker its place, the further the model's probabilities moved, in percentage points, on "
    "short excerpts. In a dense cap, neighbours were taken away together. A pale channel may "
    "only repeat what others say, and a dark one may carry an artefact: this shows what the "
    "model uses, not where in the brain anything arises."
)

_MOST_PASSES = 20
_MOST_EXCERPTS = 4
_VALUES_PER_SITE = 2**24  # samples of windows, summed over channels and passes
_FEWEST_WINDOWS, _MOST_WINDOWS = 8, 240


def channel_relevance(classifier: Classifier, excerpts: Sequence[Excerpt], study: Study) -> Floats:
    """(layout,): the mean probability that changes class without each channel; NaN if unknown."""
    layout, excerpts = excerpts[0].layout, excerpts[:_MOST_EXCERPTS]
    groups = _groups(layout)
    per_window = (len(groups) + 1) * len(layout) * study.signal.window_samples * len(excerpts)
    windows = int(np.clip(_VALUES_PER_SITE // per_window, _FEWEST_WINDOWS, _MOST_WINDOWS))
    moved, counts = np.zeros((2, len(layout)))
    for excerpt in excerpts:
        batches = list(_shortened(excerpt, windows))
        stage = _calibrated(excerpt, excerpts, study)
        whole = _probabilities(classifier, stage, batches, np.zeros(len(layout), bool))
        present = np.concatenate([np.tile(b.present, (len(b.onsets_s), 1)) for b in batches])
        for group in groups:
            telling = present[:, group].any(axis=1) & present[:, ~group].any(axis=1)
            if telling.any():
                change = _probabilities(classifier, stage, batches, group) - whole
                moved[group] += np.abs(change[telling]).sum() / 2
                counts[group] += telling.sum()
    return moved / np.where(counts, counts, np.nan)


def relevance_panels(site: SiteView, excerpts: Sequence[Excerpt], relevance: Floats) -> list[Panel]:
    if not np.isfinite(relevance).any():
        return []
    layout = excerpts[0].layout
    subjects = len({excerpt.source.subject for excerpt in excerpts[:_MOST_EXCERPTS]})
    note = f"{site.whose(subjects)}; most at {layout[np.nanargmax(relevance)]}"
    return [panel(site.name, note, partial(_draw, layout, 100 * relevance), (330, 260))]


def _groups(layout: Layout) -> list[Bools]:
    """Masks of the channels that go together: one each, or those nearest one 10-20 electrode."""
    homes = np.arange(len(layout))
    if len(layout) > _MOST_PASSES:
        homes = (layout_positions(layout) @ layout_positions(TEN_TWENTY).T).argmax(axis=1)
    return [homes == home for home in np.unique(homes)]


def _shortened(excerpt: Excerpt, windows: int) -> Iterator[WindowBatch]:
    stretch = telling_stretch(np.concatenate(excerpt.labels), windows=windows)
    passed = 0
    for batch in excerpt.batches:
        first, stop = np.clip(
            [stretch.start - passed, stretch.stop - passed], 0, len(batch.onsets_s)
        )
        passed += len(batch.onsets_s)
        if first < stop:
            step, length = batch.signal.step_samples, batch.signal.window_samples
            span = batch.span[:, first * step : (stop - 1) * step + length]
            kept = batch.onsets_s[first:stop], batch.last_samples[first:stop]
            yield WindowBatch(batch.signal, span, batch.present, *kept)


def _calibrated(excerpt: Excerpt, excerpts: Sequence[Excerpt], study: Study) -> InputStage:
    stage = InputStage(study, excerpt.layout)
    if study.features.baseline == "subject":
        for other in excerpts:
            if other.source.subject == excerpt.source.subject:
                for batch in other.batches:
                    stage.push(batch)
                stage.restart()
        stage.end_calibration()
    return stage


def _probabilities(
    classifier: Classifier, stage: InputStage, batches: Sequence[WindowBatch], dropped: Bools
) -> Floats:
    stage = copy.deepcopy(stage)
    parts = []
    for batch in batches:
        span = np.where(dropped[:, None], np.float32(0), batch.span)
        lacking = replace(batch, span=span, present=batch.present & ~dropped, _shared={})
        parts.append(probabilities_of(classifier, stage.push(lacking)))
    return np.concatenate(parts)


def _draw(layout: Layout, relevance: Floats, canvas: Canvas) -> None:
    scale = Normalize(0, max(1.0, float(np.nanmax(relevance))))
    ax = canvas.add_axes((0, 0, 0.8, 1))
    image = draw_map(ax, layout_positions(layout), relevance, "YlOrBr", scale)
    bar = canvas.add_axes((0.81, 0.15, 0.03, 0.7))
    canvas.colorbar(image, bar, ticks=MaxNLocator(5), label="points moved")
