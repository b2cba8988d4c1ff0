"""`nasion.extract_features`."""

import logging
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mne.io import BaseRaw

from nasion.extraction.columns import Columns, feature_rows, layout_of
from nasion.extraction.in_memory import checked_rate, recording_of_array, recording_of_raw
from nasion.extraction.settings import Sets, as_overrides, feature_study
from nasion_edge.inference.prediction_files import open_eeg
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.recording import Recording
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

log = logging.getLogger(__name__)


def extract_features(
    eeg: str | PathLike[str] | BaseRaw | Floats,
    sets: Sets = None,
    *,
    rate_hz: float | None = None,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
    study: str | PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, Floats]:
    """Resample, filter and window a recording, and compute each window's features.

    eeg: a path, an MNE Raw, or a (channels, samples) array.
    sets: the feature sets; by default temporal, frequency and entropy.
    rate_hz: the sample rate of an array, or of a text file without times.
    channels: the names of an array's rows, such as "C3" or "C3-P3".
    unit: V, mV, uV or nV. By default a file's own, V for a Raw and uV for an array.
    study: a study file or built-in task, whose signal and features replace the defaults.
    settings: study keys to override, as in {"signal.window_s": 2}.

    Returns the columns of `nasion features` by name, each with a value per window: "onset" and
    "duration" in seconds, then the features, with NaN for absent. `pandas.DataFrame` takes it.
    Raises InputError for input that cannot be used.
    """
    resolved = feature_study(None if study is None else str(study), sets, as_overrides(settings))
    recording = _recording_of(eeg, rate_hz, channels, unit)
    columns = Columns(resolved, layout_of(resolved, recording))
    onsets, rows = zip(*feature_rows(resolved, recording, columns), strict=True)
    onsets_s = np.concatenate(onsets)
    times = {"onset": onsets_s, "duration": np.full(len(onsets_s), resolved.signal.window_s)}
    return times | dict(zip(columns.names, np.concatenate(rows).T, strict=True))


def _recording_of(eeg: Any, rate_hz: float | None, channels: Any, unit: str | None) -> Recording:
    if isinstance(eeg, str | PathLike):
        if channels is not None:
            raise InputError(
                f"{eeg}: channels is for arrays. Name a file's channels under [channels] in a "
                "nasion.toml beside it."
            )
        rate_hz = None if rate_hz is None else checked_rate(rate_hz)
        return open_eeg(Path(eeg), ReadOptions(unit=str(unit) if unit else None, rate_hz=rate_hz))
    if not isinstance(eeg, BaseRaw):
        recording = recording_of_array(eeg, rate_hz, channels, unit)
    elif rate_hz is None and channels is None:
        recording = recording_of_raw(eeg, unit)
    else:
        raise InputError("A Raw knows its rate and channels. Leave out rate_hz and channels.")
    for note in recording.notes:
        log.warning("%s: %s", recording.path, note)
    return recording
