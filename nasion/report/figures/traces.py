"""The model's probabilities through a recording, against what truly happened."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure as Canvas

from nasion.report.canvas import FAINT, INK, colours_for, panel
from nasion.report.figures.cued_averages import cue_times_s
from nasion.report.page import Figure
from nasion.report.sample import SiteView, telling_stretch, varied_recordings
from nasion_edge.inference.alarms import Alarms
from nasion_edge.inference.predictor import Predictions
from nasion_edge.recordings.classes import class_events
from nasion_edge.training.dataset import LabelledRecording
from nasion_edge.training.whole_recordings import probabilities_at
from nasion_models.classifier import Classifier
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Span, Study

_PER_SITE = 2
_WINDOWS, _CUED_WINDOWS = 600, 200

Stretch = tuple[float, float]
"""A start and a length in seconds."""


@dataclass(frozen=True)
class Trace:
    ends_s: Floats
    """Of the windows: when a live system would know each probability."""
    probabilities: Floats
    truth: dict[str, list[Stretch]]
    alarms: list[Stretch]


def traces_figure(sites: Sequence[SiteView], study: Study) -> Figure:
    panels = []
    for site in sites:
        for number, recording in enumerate(varied_recordings(site.recordings, most=_PER_SITE), 1):
            draw = partial(_draw, trace_of(site.classifier, recording, study), study)
            note = "a held-out subject" if site.held_out else "a training subject, so not a test"
            panels.append(panel(f"{site.name}, example {number}", note, draw, (500, 180)))
    drawn = _drawn_classes(study)
    what = f"probability of {drawn[0]}" if len(drawn) == 1 else "probability of each class"
    caption = (
        f"The line is the model's {what}, at the moment when a live system would know it: the end "
        f"of each {study.signal.window_s:g} s window. Shading is the true class. The examples were "
        "chosen by their labels, not by how well the model did."
    )
    key = [(name, c) for name, c in colours_for(study.classes).items() if study.labels[name] != ()]
    if study.events:
        caption += (
            " An alarm needs the smoothed line to stay above the dashes; the bar on top lasts from "
            "when it went off until it ended."
        )
        key.append(("alarm", INK))
    else:
        caption += " The dashes are an even chance."
    return Figure("traces", "Probabilities through time", caption, panels, key)


def trace_of(classifier: Classifier, recording: LabelledRecording, study: Study) -> Trace:
    most = _WINDOWS if study.signal.cue_s is None else _CUED_WINDOWS
    stretch = telling_stretch(recording.labels, windows=most)
    onsets_s, judged = recording.features.windows()
    onsets_s, judged = onsets_s[stretch], judged[stretch]
    probabilities = np.full((len(judged), len(study.classes)), np.nan, np.float32)
    rows = stretch.start + np.flatnonzero(judged)
    probabilities[judged] = probabilities_at(classifier, recording, rows, study)
    alarms = Alarms(study)
    changes = alarms.push(Predictions(onsets_s, np.zeros(len(judged), int), probabilities))
    ended = [(a.raised_s, a.end_s - a.raised_s) for a in changes + alarms.finish() if a.end_s]
    truth = {name: _true_spans(recording, study, name) for name in study.classes}
    return Trace(onsets_s + study.signal.window_s, probabilities, truth, ended)


def _true_spans(recording: LabelledRecording, study: Study, name: str) -> list[Stretch]:
    signal = study.signal
    if signal.cue_s is None or isinstance(study.labels[name], Span):
        return [(e.onset_s, e.duration_s) for e in class_events(recording.events, study, name)]
    first_s = min(0, signal.cue_s)
    length_s = signal.cue_s + signal.window_s - first_s
    return [(cue_s + first_s, length_s) for cue_s in cue_times_s(recording.events, study, name)]


def _drawn_classes(study: Study) -> Sequence[str]:
    if study.events:
        return [study.events.label]
    return study.classes[1:] if len(study.classes) == 2 else study.classes


def _draw(trace: Trace, study: Study, canvas: Canvas) -> None:
    ax, colours = canvas.subplots(), colours_for(study.classes)
    first_s, last_s = trace.ends_s[0] - study.signal.window_s, trace.ends_s[-1]
    for name, spans in trace.truth.items():
        seen = [(start, length) for start, length in spans if first_s - length < start < last_s]
        ax.broken_barh(seen, (0, 1), facecolor=colours[name], alpha=0.2)
    # A line must not bridge a gap in the recording.
    gaps = 1 + np.flatnonzero(np.diff(trace.ends_s) > 1.5 * study.signal.step_s)
    for name in _drawn_classes(study):
        line = np.insert(trace.probabilities[:, study.classes.index(name)], gaps, np.nan)
        ax.plot(np.insert(trace.ends_s, gaps, np.nan), line, color=colours[name], linewidth=1.3)
    level = study.events.start_above if study.events else 1 / len(study.classes)
    ax.axhline(level, color=FAINT, linewidth=0.8, linestyle="--")
    ax.broken_barh(trace.alarms, (1.05, 0.07), color=INK)
    ax.set(xlim=(first_s, last_s), ylim=(-0.02, 1.14), yticks=[0, 0.5, 1])
    ax.set(xlabel="seconds into the recording", ylabel="probability")
