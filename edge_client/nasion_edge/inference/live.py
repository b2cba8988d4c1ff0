"""Running a model on an LSL stream, and publishing its probabilities."""

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias

import numpy as np
import pylsl

from nasion_edge.inference.alarms import Alarm, Alarms
from nasion_edge.inference.model import Model
from nasion_edge.inference.predictor import Predictions, Predictor
from nasion_edge.recordings.options import NO_OPTIONS, ReadOptions
from nasion_edge.recordings.recording import Recording
from nasion_edge.streams.finding import StoppedWaiting, find_stream, only_match, visible_streams
from nasion_edge.streams.inlet import Chunk, EegInlet
from nasion_edge.streams.outlets import let_tail_drain, open_outlet
from nasion_edge.streams.receiver import StreamLost
from nasion_edge.streams.source import Source, eeg_source
from nasion_edge.units import overriding_scale
from nasion_protos.errors import NasionError

log = logging.getLogger(__name__)

NO_SIGNAL_AFTER_S = 1.5
_RECONNECT_AFTER_S = 15.0  # a cut cable closes no connection
_POLL_S = 0.1


class State(StrEnum):
    WAITING = "waiting"
    WARMING_UP = "warming up"
    RUNNING = "running"
    POOR_SIGNAL = "poor signal"
    NO_SIGNAL = "no signal"


@dataclass(frozen=True)
class Window:
    onset_s: float
    duration_s: float
    timestamp: float
    """Of its last sample, on this machine's LSL clock."""
    probabilities: dict[str, float] | None
    """None if the window cannot be judged."""


Update: TypeAlias = State | Window | Alarm
"""A change of state, a window, or an alarm as it goes off and again as it ends."""


def watch_stream(
    model: Model | Callable[[], Model | None],
    stream_name: str,
    *,
    options: ReadOptions = NO_OPTIONS,
    calibrate: Sequence[Recording] = (),
    stop: threading.Event,
    on_update: Callable[[Update], None],
    wait_s: float = math.inf,
    duration_s: float = math.inf,
) -> None:
    """Publish `stream_name`-probabilities until `stop` is set, or for `duration_s` of the stream.

    `model` may be a quick function that gives the newest model, or None while there is none. A
    later round of the same study takes over between two windows; another study starts afresh.
    `wait_s` limits the first wait for the stream. One that is lost is awaited without limit.
    """
    if options.unit:
        overriding_scale(options.unit)  # refuses a wrong one now, and not after the wait
    newest = model if callable(model) else lambda: model
    while not stop.is_set():
        current = newest()
        if current is None:
            stop.wait(_POLL_S)
            continue
        watch = _Watch(current, newest, stream_name, options, calibrate, stop, on_update)
        with suppress(StoppedWaiting):
            watch.run(wait_s, duration_s)
        if not watch.superseded:
            return


class _Watch:
    """One study's models on one stream name, across reconnections."""

    def __init__(
        self,
        model: Model,
        newest: Callable[[], Model | None],
        name: str,
        options: ReadOptions,
        calibrate: Sequence[Recording],
        stop: threading.Event,
        on_update: Callable[[Update], None],
    ) -> None:
        self._model, self._newest = model, newest
        self._name, self._options, self._calibrate = name, options, calibrate
        self._stop, self._on_update = stop, on_update
        self._alarms = Alarms(model.study)
        self._state: State | None = None
        self._remaining_s = math.inf
        self._heard_at = time.monotonic()
        self._end_s = 0.0
        self._pushed = 0
        self.superseded = False

    def run(self, wait_s: float, duration_s: float) -> None:
        study = self._model.study
        # First of all, since a client gets nothing that was published before it connected.
        outlet = open_outlet(
            f"{self._name}-probabilities",
            "Probabilities",
            study.classes,
            1 / study.signal.step_s,
            facts={"study": study.name, "window_s": f"{study.signal.window_s:g}"},
        )
        self._enter(State.WAITING)
        source = eeg_source(find_stream(self._name, wait_s, self._stop), self._options)
        predictor = self._predictor_for(source)
        self._remaining_s = duration_s
        while True:
            with suppress(StreamLost), closing(EegInlet(source, keep_up=True)) as inlet:
                self._follow(inlet, predictor, outlet)
            self._end_alarm()
            if not self._is_over():
                self._enter(State.NO_SIGNAL)
            returned = self._await_return(source, predictor)
            if returned is None:
                break
            source, predictor = returned
        let_tail_drain(outlet)

    def _predictor_for(self, source: Source) -> Predictor:
        channels, rate_hz = source.used_channels, source.rate_hz
        return Predictor(
            self._model, channels, rate_hz, calibrate=self._calibrate, where=source.where
        )

    def _take_up_newest(self) -> Model:
        newest = self._newest()
        if newest is not None and newest is not self._model:
            self.superseded = newest.study != self._model.study
            if not self.superseded:
                self._model = newest
        return self._model

    def _is_over(self) -> bool:
        """Time without signal counts towards the duration."""
        self._take_up_newest()
        spent = self._remaining_s <= (self._silent_s if self._state is State.NO_SIGNAL else 0)
        return self._stop.is_set() or self.superseded or spent

    @property
    def _silent_s(self) -> float:
        return time.monotonic() - self._heard_at

    def _follow(self, inlet: EegInlet, predictor: Predictor, outlet: pylsl.StreamOutlet) -> None:
        rate_hz = inlet.source.rate_hz
        offset_s, connected_at, fresh = self._end_s, time.monotonic(), True
        if self._state is State.WAITING:
            self._heard_at = connected_at
        while not self._is_over():
            chunks = inlet.read(_POLL_S)
            if not chunks and self._silent_s > NO_SIGNAL_AFTER_S:
                self._end_alarm()
                self._enter(State.NO_SIGNAL)
                if min(self._silent_s, time.monotonic() - connected_at) > _RECONNECT_AFTER_S:
                    return
            for chunk in chunks:
                chunk = chunk.first(self._remaining_s * rate_hz)
                if not len(chunk.stamps):
                    return
                if fresh or chunk.after_gap:
                    predictor.restart(offset_s + chunk.start_s)
                    self._pushed, fresh = 0, False
                    self._end_alarm()
                if not self._pushed or self._state is State.NO_SIGNAL:
                    self._enter(State.WARMING_UP)
                predictor.model = self._take_up_newest()
                self._publish(predictor.push(chunk.samples), chunk, outlet)
                self._pushed += len(chunk.stamps)
                self._remaining_s -= len(chunk.stamps) / rate_hz
                if self._remaining_s < 0.5 / rate_hz:
                    self._remaining_s = 0.0
                self._end_s = offset_s + chunk.start_s + len(chunk.stamps) / rate_hz
                self._heard_at = time.monotonic()

    def _publish(self, predictions: Predictions, chunk: Chunk, outlet: pylsl.StreamOutlet) -> None:
        study = self._model.study
        stamps = chunk.stamps[predictions.last_samples - self._pushed].tolist()
        for row, stamp in zip(predictions.probabilities, stamps, strict=True):
            outlet.push_sample(row.tolist(), stamp)
        for index, (row, stamp) in enumerate(zip(predictions.probabilities, stamps, strict=True)):
            judged = not np.isnan(row).any()
            self._enter(State.RUNNING if judged else State.POOR_SIGNAL)
            by_class = dict(zip(study.classes, row.tolist(), strict=True)) if judged else None
            onset_s = float(predictions.onsets_s[index])
            self._on_update(Window(onset_s, study.signal.window_s, stamp, by_class))
            one = slice(index, index + 1)
            window = Predictions(
                predictions.onsets_s[one], predictions.last_samples[one], row[None]
            )
            for alarm in self._alarms.push(window):
                self._on_update(alarm)

    def _await_return(self, lost: Source, predictor: Predictor) -> tuple[Source, Predictor] | None:
        """The stream once it is back on the same host, and the predictor that suits it."""
        complaint = None
        while not self._is_over():
            seen = [stream for stream in visible_streams() if stream.name() == self._name]
            try:
                if seen:
                    return self._resume(lost, predictor, only_match(self._name, seen))
            except NasionError as error:
                if str(error) != complaint:
                    complaint = str(error)
                    log.warning("%s", complaint)
        return None

    def _resume(
        self, lost: Source, predictor: Predictor, stream: pylsl.StreamInfo
    ) -> tuple[Source, Predictor]:
        if stream.hostname() != lost.stream.hostname():
            raise NasionError(
                f"{lost.where} was on {lost.stream.hostname()}. The one now on {stream.hostname()} "
                "may be another patient, and is ignored. Start again to watch it."
            )
        source = eeg_source(stream, self._options)
        if not source.continues(lost):
            predictor = self._predictor_for(source)
            log.warning("%s is back from another source, so the baseline starts anew.", lost.where)
            self._end_s = 0.0
        else:
            self._end_s += self._silent_s
        return source, predictor

    def _end_alarm(self) -> None:
        for alarm in self._alarms.finish():
            self._on_update(alarm)

    def _enter(self, state: State) -> None:
        if state is not self._state:
            self._state = state
            self._on_update(state)
