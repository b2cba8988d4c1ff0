"""From samples to class probabilities."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nasion_edge.channels.channel import Channel
from nasion_edge.inference.model import Model
from nasion_edge.pipeline import (
    Pipeline,
    PreparedWindows,
    calibrated_stage,
    is_next_step,
    prepare_recording,
    usable_layout,
)
from nasion_edge.recordings.recording import Recording
from nasion_edge.signal.stage import Stage
from nasion_models.onnx_files.runtime import run_session
from nasion_protos.base.arrays import Floats, Ints


@dataclass(frozen=True)
class Predictions:
    onsets_s: Floats
    last_samples: Ints
    """The index of each window's last sample, counted from the last restart."""
    probabilities: Floats
    """(windows, classes), NaN where a window cannot be judged."""

    def one(self, index: int) -> "Predictions":
        part = slice(index, index + 1)
        return Predictions(self.onsets_s[part], self.last_samples[part], self.probabilities[part])

    def by_class(self, index: int, classes: Sequence[str]) -> dict[str, float] | None:
        row = self.probabilities[index]
        return None if np.isnan(row).any() else dict(zip(classes, row.tolist(), strict=True))


class Predictor(Stage[[Floats], Predictions]):
    """One person's stream. `model` may be replaced by a later round of the same study."""

    def __init__(
        self,
        model: Model,
        channels: Sequence[Channel],
        rate_hz: float,
        *,
        calibrate: Sequence[Recording] = (),
        where: str = "the stream",
    ) -> None:
        self.model = model
        self.layout = usable_layout(model.study, channels, rate_hz, where)
        stage = calibrated_stage(model.study, self.layout, calibrate)
        self.pipeline = Pipeline(model.study, channels, rate_hz, stage)
        self._runner = _Runner()

    def push(self, samples: Floats) -> Predictions:
        """(channels, samples) in µV -> the windows that these samples complete, if any."""
        return joined(map(self.run, self.pipeline.push(samples)), len(self.model.study.classes))

    def run(self, prepared: PreparedWindows) -> Predictions:
        return self._runner.run(self.model, prepared)

    def restart(self, start_s: float) -> None:
        """Start afresh after a gap. The person's baseline is kept."""
        self.pipeline.restart(start_s)
        self._runner = _Runner()


def predict_recording(
    model: Model, recording: Recording, calibrate: Sequence[Recording] = ()
) -> Iterator[Predictions]:
    study = model.study
    layout = usable_layout(study, recording.used_channels, recording.rate_hz, str(recording.path))
    stage = calibrated_stage(study, layout, calibrate)
    runner = _Runner()
    return (runner.run(model, prepared) for prepared in prepare_recording(study, recording, stage))


def joined(parts: Iterable[Predictions], classes: int) -> Predictions:
    none = Predictions(np.empty(0), np.empty(0, np.int64), np.empty((0, classes), np.float32))
    every = [none, *parts]
    return Predictions(
        np.concatenate([part.onsets_s for part in every]),
        np.concatenate([part.last_samples for part in every]),
        np.concatenate([part.probabilities for part in every]),
    )


class _Runner:
    """Carries a network's memory on. A gap, an unjudged window or a new model clears it."""

    def __init__(self) -> None:
        self._state: Floats | None = None
        self._model: Model | None = None
        self._last_onset_s = -math.inf

    def run(self, model: Model, prepared: PreparedWindows) -> Predictions:
        onsets_s = prepared.onsets_s
        if not prepared.judged:
            shape = (len(onsets_s), len(model.study.classes))
            return Predictions(onsets_s, prepared.last_samples, np.full(shape, np.nan, np.float32))
        goes_on = model is self._model and is_next_step(
            onsets_s[0] - self._last_onset_s, model.study
        )
        state = self._state if goes_on else None
        probabilities, self._state = run_session(model.session, prepared.inputs, state)
        self._model, self._last_onset_s = model, onsets_s[-1]
        return Predictions(onsets_s, prepared.last_samples, probabilities)
