"""From one patient's samples to windows and alarms, while models come and go."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from nasion_edge.bedside.observations import Window
from nasion_edge.inference.alarms import Alarm, Alarms
from nasion_edge.inference.evidence import view_of
from nasion_edge.inference.model import Model
from nasion_edge.inference.predictor import Predictions, Predictor
from nasion_edge.pipeline import PreparedWindows
from nasion_edge.recordings.recording import Recording
from nasion_edge.signal.stage import Stage
from nasion_edge.streams.inlet import Chunk
from nasion_edge.streams.source import Source
from nasion_protos.base.errors import InputError, NasionError

log = logging.getLogger(__name__)

_SUCCESSOR_WARMS_S = 30.0
_WITHOUT_MODEL = 1024


class LiveInference(Stage[[Chunk], Iterator[Window | Alarm]]):
    """A model with the same inputs takes over between two windows.

    Any other needs a signal path and a baseline of its own. It runs unseen beside the old one,
    and takes over once those have settled and no alarm is on.
    """

    def __init__(self) -> None:
        self._source: Source | None = None
        self._calibrate: Sequence[Recording] = ()
        self._track: _Track | None = None
        self._successor: _Track | None = None
        self._offered: Model | None = None
        self._proven: Model | None = None
        self.problem: InputError | None = None
        """Why no model runs, if one was offered."""

    @property
    def model(self) -> Model | None:
        return self._track.predictor.model if self._track else None

    @property
    def samples_lacking(self) -> int:
        return self._track.predictor.pipeline.samples_lacking if self._track else _WITHOUT_MODEL

    def begin(self, source: Source, calibrate: Sequence[Recording] = ()) -> None:
        """A new patient, of whom nothing is known but `calibrate`."""
        self._source, self._calibrate = source, calibrate
        self._track = self._successor = self._offered = self.problem = None
        if self._proven:
            self.offer(self._proven)

    def offer(self, model: Model | None) -> None:
        if model is None or model is self._offered or self._source is None:
            return
        self._offered = model
        if self._track and self._track.takes(model):
            self._track.predictor.model, self._successor = model, None
        elif self._successor and self._successor.takes(model):
            self._successor.predictor.model = model
        else:
            self._start(model, self._source)

    def push(self, chunk: Chunk) -> Iterator[Window | Alarm]:
        if self._track is None:
            return
        for prepared, stamps in self._track.prepare(chunk):
            yield from self._track.updates(prepared, self._run(self._track, prepared), stamps)
        if self._successor:
            self._warm(self._successor, chunk)
        is_warm = self._successor and self._successor.judged_s >= _SUCCESSOR_WARMS_S
        if is_warm and not self._track.alarms.active:
            self._track, self._successor = self._successor, None

    def end_alarm(self) -> list[Alarm]:
        return self._track.alarms.finish() if self._track else []

    def _start(self, model: Model, source: Source) -> None:
        try:
            track = _Track(model, source, self._calibrate)
        except InputError as error:
            if self._track:
                self._refuse(model, error)
            else:
                self.problem = error
            return
        if self._track and self._track.judged_s:
            self._successor = track
        else:
            self._track, self._successor, self.problem = track, None, None

    def _run(self, track: "_Track", prepared: PreparedWindows) -> Predictions:
        model, proven = track.predictor.model, self._proven
        if proven is None or proven is model or not track.takes(proven):
            predictions = _guarded(track.predictor, prepared)
        else:
            try:
                predictions = _on_trial(track.predictor, prepared)
            except NasionError as error:
                self._refuse(model, error)
                track.predictor.model = proven
                return _guarded(track.predictor, prepared)
        if not np.isnan(predictions.probabilities).any():
            self._proven = model
        return predictions

    def _warm(self, successor: "_Track", chunk: Chunk) -> None:
        try:
            for prepared, _ in successor.prepare(chunk):
                _on_trial(successor.predictor, prepared)
        except NasionError as error:
            self._successor = None
            self._refuse(successor.predictor.model, error)

    def _refuse(self, model: Model, error: NasionError) -> None:
        log.warning("The new model (%s) is not used, and the old goes on. %s", model.version, error)


class _Track:
    """One signal path, with its alarms."""

    def __init__(self, model: Model, source: Source, calibrate: Sequence[Recording]) -> None:
        self._labels = [channel.label for channel in source.used_channels]
        self.predictor = Predictor(
            model, source.used_channels, source.rate_hz, calibrate=calibrate, where=source.where
        )
        self.alarms = Alarms(model.study)
        self.judged_s = 0.0
        self._pushed: int | None = None

    def takes(self, model: Model) -> bool:
        new, old = (
            (m.study.signal, m.study.features, m.study.classes, m.study.events, m.card.columns)
            for m in (model, self.predictor.model)
        )
        return new == old

    def prepare(self, chunk: Chunk) -> Iterator[tuple[PreparedWindows, list[float]]]:
        """With the timestamp of each window's last sample."""
        if self._pushed is None or chunk.after_gap:
            self.predictor.restart(chunk.start_s)
            self._pushed = 0
        before, step_s = self._pushed, self.predictor.model.study.signal.step_s
        self._pushed += len(chunk.stamps)
        for prepared in self.predictor.pipeline.push(chunk.samples):
            self.judged_s += prepared.judged * len(prepared.onsets_s) * step_s
            yield prepared, chunk.stamps[prepared.last_samples - before].tolist()

    def updates(
        self, prepared: PreparedWindows, predictions: Predictions, stamps: Sequence[float]
    ) -> Iterator[Window | Alarm]:
        model, batch = self.predictor.model, prepared.batch
        signal = model.study.signal
        poor = tuple(self._labels[row] for row in batch.faulty)
        for index, stamp in enumerate(stamps):
            view = view_of(model, self.predictor.layout, prepared, index)
            onset_s = float(predictions.onsets_s[index])
            by_class = predictions.by_class(index, model.study.classes)
            yield Window(onset_s, signal.window_s, stamp, by_class, poor, model.version, view)
            yield from self.alarms.push(predictions.one(index))


def _guarded(predictor: Predictor, prepared: PreparedWindows) -> Predictions:
    try:
        return predictor.run(prepared)
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise NasionError(f"The model failed ({str(error)[:200]}). Tell the study lead.") from error


def _on_trial(predictor: Predictor, prepared: PreparedWindows) -> Predictions:
    predictions = _guarded(predictor, prepared)
    if prepared.judged and np.isnan(predictions.probabilities).any():
        raise NasionError("It gives no probabilities for usable EEG. Tell the study lead.")
    return predictions
