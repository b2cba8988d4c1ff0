"""Event-related averages: voltage and power around the cues of a cued task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import uniform_filter1d

from nasion.report.canvas import FAINT, colours_for, panel
from nasion.report.excerpts import Excerpt
from nasion.report.page import Panel
from nasion.report.sample import SiteView
from nasion.report.wording import counted
from nasion_edge.recordings.classes import class_events
from nasion_edge.recordings.labels.markers import occurrences
from nasion_edge.recordings.recording import Event
from nasion_edge.signal.montage import layout_positions
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Span, Study

_BASELINE_S = 0.5
_SMOOTHING_S = 0.5
_MIDLINE = 0.1  # how far to either side it reaches, on the unit sphere


@dataclass(frozen=True)
class Average:
    """Both are (channels, times)."""

    trials: int
    voltage_uv: Floats
    power_percent: Floats


def cued_caption(study: Study) -> str:
    low, high = study.signal.band_hz
    return (
        f"The EEG around the cue, filtered to the study's {low:g}–{high:g} Hz and averaged over "
        "each class's trials, at the channel that the model leans on most on the left, on the "
        "midline and on the right. Above is the voltage, "
        "which keeps only what is timed exactly to the cue. Below is the change in power, which "
        "also shows rhythms that fade or grow. Both are measured from the shaded baseline; where "
        "trials follow without a pause, that is the end of the trial before."
    )


def cued_panels(
    site: SiteView, excerpts: Sequence[Excerpt], relevance: Floats, study: Study
) -> list[Panel]:
    layout = excerpts[0].layout
    sides = np.digitize(layout_positions(layout)[:, 0], [-_MIDLINE, _MIDLINE])
    given = np.any([batch.present for e in excerpts for batch in e.batches], axis=0)
    ranked = [row for row in np.argsort(-np.nan_to_num(relevance)).tolist() if given[row]]
    rows = [next(row for row in ranked if sides[row] == side) for side in np.unique(sides[given])]
    averages = class_averages(excerpts, rows, study)
    if not (rows and averages):
        return []
    trials = counted(sum(average.trials for average in averages.values()), "trial")
    note = f"{trials} of {site.whose(len({excerpt.source.subject for excerpt in excerpts}))}"
    draw = partial(_draw, averages, [layout[row] for row in rows], study)
    return [panel(site.name, note, draw, (500, 300))]


def trial_times_s(study: Study) -> Floats:
    """From the start of the baseline to the end of the trained window, with the cue at 0."""
    signal, cue_s = study.signal, study.signal.cue_s or 0
    first_s, last_s = min(0, cue_s) - _BASELINE_S, max(0, cue_s + signal.window_s)
    return (
        np.arange(round(first_s * signal.rate_hz), round(last_s * signal.rate_hz)) / signal.rate_hz
    )


def class_averages(
    excerpts: Sequence[Excerpt], rows: Sequence[int], study: Study
) -> dict[str, Average]:
    """Over the trials that have all these rows of the layout from start to end."""
    times_s, rate_hz = trial_times_s(study), study.signal.rate_hz
    baseline = slice(round(_BASELINE_S * rate_hz))
    voltages: dict[str, list[Floats]] = {name: [] for name in study.classes}
    powers: dict[str, list[Floats]] = {name: [] for name in study.classes}
    for excerpt in excerpts:
        start_s, samples = _unbroken(excerpt, rows)
        level = np.nansum(samples**2, axis=1) / np.maximum(np.isfinite(samples).sum(axis=1), 1)
        for name in study.classes:
            for cue_s in cue_times_s(excerpt.source.events, study, name):
                first = round((cue_s + times_s[0] - start_s) * rate_hz)
                trial = samples[:, first : first + len(times_s)]
                if first >= 0 and trial.shape[1] == len(times_s) and np.isfinite(trial).all():
                    voltages[name].append(trial - trial[:, baseline].mean(axis=1, keepdims=True))
                    # Each recording on its own scale, or the loudest subject would be the average.
                    powers[name].append(trial**2 / level[:, None])
    averages = {}
    for name, trials in voltages.items():
        if trials:
            power = np.mean(powers[name], axis=0)
            change = 100 * (power / power[:, baseline].mean(axis=1, keepdims=True) - 1)
            smooth = uniform_filter1d(change, round(_SMOOTHING_S * rate_hz), axis=1)
            averages[name] = Average(len(trials), np.mean(trials, axis=0), smooth)
    return averages


def cue_times_s(events: Sequence[Event], study: Study, name: str) -> list[float]:
    if isinstance(study.labels[name], Span):
        return []
    # class_events skips markers and merges trials that touch, so it is asked about each text alone.
    cues = [each for each in occurrences(events) if each.lacks != "start marker"]
    texts = {each.label for each in cues}
    meant = {text for text in texts if class_events([Event(0, 60, text)], study, name)}
    return [each.start_s for each in cues if each.label in meant]


def _unbroken(excerpt: Excerpt, rows: Sequence[int]) -> tuple[float, Floats]:
    """The excerpt's start, and (rows, samples) from there with NaN for what is absent."""
    start_s, rate_hz = float(excerpt.batches[0].onsets_s[0]), excerpt.batches[0].signal.rate_hz
    firsts = [round((batch.onsets_s[0] - start_s) * rate_hz) for batch in excerpt.batches]
    samples = np.full((len(rows), firsts[-1] + excerpt.batches[-1].span.shape[1]), np.nan)
    for first, batch in zip(firsts, excerpt.batches, strict=True):
        span = np.where(batch.present[rows, None], batch.span[rows], np.nan)
        samples[:, first : first + span.shape[1]] = span
    return start_s, samples


def _draw(
    averages: Mapping[str, Average], channels: Sequence[str], study: Study, canvas: Canvas
) -> None:
    times_s, colours = trial_times_s(study), colours_for(study.classes)
    axes = canvas.subplots(2, len(channels), sharex=True, sharey="row", squeeze=False)
    canvas.subplots_adjust(top=0.92, wspace=0.1, hspace=0.15)
    for column, (above, below) in enumerate(axes.T):
        above.set_title(channels[column])
        for name, average in averages.items():
            above.plot(times_s, average.voltage_uv[column], color=colours[name], linewidth=0.6)
            below.plot(times_s, average.power_percent[column], color=colours[name])
        for ax in (above, below):
            ax.axvspan(times_s[0], times_s[0] + _BASELINE_S, color="#eef0f3", zorder=0)
            ax.axvline(0, color=FAINT, linewidth=0.8)
            ax.axhline(0, color=FAINT, linewidth=0.8)
            ax.yaxis.set_major_locator(MaxNLocator(4))
            ax.margins(x=0)
    axes[0, 0].set_ylabel("voltage, µV")
    axes[1, 0].set_ylabel("power, % change")
    axes[1, len(channels) // 2].set_xlabel("seconds from the cue")
