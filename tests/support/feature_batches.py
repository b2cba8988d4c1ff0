"""Running feature sets on samples as they are, without the filters of the signal path."""

from functools import cache

import numpy as np

from nasion_edge.features.sets import FEATURE_SETS
from nasion_edge.recordings.reading import open_recording
from nasion_edge.signal.montage import choose_layout
from nasion_edge.signal.windows import WindowBatch, Windower
from nasion_protos.study.schema import Study


def study_with(*, features=(), **signal):
    return Study(
        name="test",
        method="test",
        labels={"one": ("one",), "other": ()},
        signal={"band_hz": (0.5, 45), "montage": "native", **signal},
        features={"sets": ("temporal",), **dict(features)},
        network={"name": "test"},
    )


def batch_of(study, samples, present=None):
    """Every whole window of (channels, samples). Absent rows keep their samples, as a trap."""
    signal = study.signal
    count = (samples.shape[1] - signal.window_samples) // signal.step_samples + 1
    ends = np.arange(count) * signal.step_samples + signal.window_samples
    present = np.ones(len(samples), bool) if present is None else np.array(present, bool)
    span = samples[:, : ends[-1]].astype(np.float32)
    return WindowBatch(signal, span, present, np.arange(count) * signal.step_s, ends - 1)


def compute(name, study, layout, samples, present=None):
    return FEATURE_SETS[name](study, tuple(layout)).compute(batch_of(study, samples, present))


def by_column(name, study, layout, samples, present=None):
    values = np.moveaxis(compute(name, study, layout, samples, present), -1, 0)
    return dict(zip(FEATURE_SETS[name].columns(study), values, strict=True))


def windows_of(study, samples):
    """(windows, channels, samples) in float64, for the oracles."""
    return batch_of(study, samples).windows.astype(np.float64)


@cache
def filtered_eeg(path, seconds=12):
    """A recording's electrodes, and its samples from 4 s on at 128 Hz and 0.5–45 Hz."""
    recording = open_recording(path)
    signal, channels = study_with(window_s=seconds, step_s=4).signal, recording.used_channels
    layout = choose_layout(signal, channels)
    windower = Windower(signal, layout, channels, recording.rate_hz)
    batches = (batch for block in recording.blocks() for batch in windower.push(block.samples))
    windows = (window for batch in batches for window in batch.windows)
    next(windows)
    return layout, next(windows).copy()
