"""A model on samples that the caller pushes: the Python API for BCI applications."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from nasion.extraction.in_memory import checked_rate, checked_samples, eeg_channels, traces_named
from nasion_edge.channels.units import overriding_scale
from nasion_edge.inference import predictor
from nasion_edge.inference.alarms import Alarms
from nasion_edge.inference.model import load_model
from nasion_edge.inference.prediction_files import open_eeg
from nasion_edge.recordings.options import NO_OPTIONS
from nasion_edge.signal.stage import Stage
from nasion_protos.base.errors import InputError

_WHERE = "the samples"


@dataclass(frozen=True)
class Prediction:
    """One window, timed from the first sample that was pushed."""

    onset_s: float
    duration_s: float
    probabilities: dict[str, float] | None
    """By class. None if no channel could be trusted."""
    alarm: bool
    """Whether the model's alarm is on. Never, for a model without events."""


class Predictor(Stage[[Any], list[Prediction]]):
    """One person's EEG. Make a new one for the next person, since it learns their baseline.

    `calibrate` names recordings of the same person, from which that baseline starts.
    """

    def __init__(
        self,
        model: str | os.PathLike[str],
        *,
        channels: Sequence[str],
        rate_hz: float,
        unit: str = "uV",
        calibrate: Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        every = eeg_channels(traces_named(channels), _WHERE)
        files = [calibrate] if isinstance(calibrate, str | os.PathLike) else calibrate
        self._count, self._rate_hz = len(every), checked_rate(rate_hz)
        self._rows = [row for row, channel in enumerate(every) if channel.used]
        self._scale = overriding_scale(str(unit))
        self._predictor = predictor.Predictor(
            load_model(Path(model)),
            [every[row] for row in self._rows],
            self._rate_hz,
            calibrate=[open_eeg(Path(file), NO_OPTIONS) for file in files],
            where=_WHERE,
        )
        self._study = self._predictor.model.study
        self._alarms = Alarms(self._study)
        self._origin_s, self._pushed = 0.0, 0

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self._study.classes)

    def push(self, samples: Any) -> list[Prediction]:
        """(channels, samples), of any length -> the windows that these samples complete."""
        if getattr(samples, "size", None) == 0 or (isinstance(samples, list) and not samples):
            return []  # as a poll of an amplifier may give
        checked = checked_samples(samples, ("channels", "samples"), self._count)
        found = self._predictor.push(checked[self._rows].astype(np.float64) * self._scale)
        self._pushed += checked.shape[1]
        results = []
        for index, onset_s in enumerate(found.onsets_s.tolist()):
            self._alarms.push(found.one(index))
            by_class, is_on = found.by_class(index, self.classes), bool(self._alarms.active)
            results.append(Prediction(onset_s, self._study.signal.window_s, by_class, is_on))
        return results

    def skip(self, seconds: float) -> None:
        """Say that so much EEG is missing. Filters, windows and the alarm start again."""
        if not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
            raise InputError(f"seconds = {seconds!r}: give the length of the gap, 0 or more.")
        self._origin_s += self._pushed / self._rate_hz + seconds
        self._pushed = 0
        self._predictor.restart(self._origin_s)
        self._alarms.finish()
