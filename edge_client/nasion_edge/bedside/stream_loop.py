"""Following one bed's stream through gaps, reconnections and patients."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace

from nasion_edge.bedside.live_inference import LiveInference
from nasion_edge.bedside.lsl_outlets import BedOutlets
from nasion_edge.bedside.observations import Patient, Problem, State, Update, Window
from nasion_edge.bedside.reconnection import Reconnector
from nasion_edge.channels.units import overriding_scale
from nasion_edge.inference.model import Model
from nasion_edge.recordings.options import NO_OPTIONS, ReadOptions
from nasion_edge.recordings.recording import Recording
from nasion_edge.streams.finding import StoppedWaiting, visible_streams, wait_for_streams
from nasion_edge.streams.inlet import Chunk, EegInlet
from nasion_edge.streams.receiver import StreamLost
from nasion_edge.streams.selector import parse_selector
from nasion_edge.streams.source import Source, eeg_source
from nasion_protos.base.errors import NasionError

NO_SIGNAL_AFTER_S = 1.4
NEW_PATIENT_AFTER_S = 600.0
_RECONNECT_AFTER_S = 15.0  # a cut cable closes no connection
_POLL_S = 0.2
_NO_MODEL = "There is no model yet. The stream is judged as soon as one arrives."


@dataclass(frozen=True)
class StreamSettings:
    options: ReadOptions = NO_OPTIONS
    calibrate: Sequence[Recording] = ()
    """Of the first patient."""
    wait_s: float = math.inf
    """For the stream to appear. With a limit, anything that prevents a start is raised."""
    duration_s: float = math.inf
    publishes: bool = True
    """On LSL, which anyone on the network can read."""


def watch_stream(
    model: Model | Callable[[], Model | None],
    stream: str,
    stream_settings: StreamSettings | None = None,
    *,
    stop: threading.Event,
    on_update: Callable[[Update], None],
    on_samples: Callable[[Chunk], None] = lambda chunk: None,
    new_patient: threading.Event | None = None,
) -> None:
    """Judge and publish until `stop` is set, or for the duration.

    `model` may be a quick function that gives the newest model, or None while there is none.
    """
    stream_settings = stream_settings or StreamSettings()
    if stream_settings.options.unit:
        overriding_scale(
            stream_settings.options.unit
        )  # refuses a wrong one now, and not after the wait
    newest = model if callable(model) else lambda: model
    reconnector = Reconnector(parse_selector(stream))
    asked = new_patient or threading.Event()
    outlets = BedOutlets(reconnector.selector.bed, is_on=stream_settings.publishes)
    with closing(outlets) as publisher, suppress(StoppedWaiting):
        _StreamLoop(
            newest, reconnector, publisher, stream_settings, stop, asked, on_update, on_samples
        ).run()


@dataclass
class _StreamLoop:
    newest: Callable[[], Model | None]
    reconnector: Reconnector
    publisher: BedOutlets
    stream_settings: StreamSettings
    stop: threading.Event
    new_patient: threading.Event
    on_update: Callable[[Update], None]
    on_samples: Callable[[Chunk], None]
    _inference: LiveInference = field(default_factory=LiveInference)
    _source: Source | None = None
    _state: State | None = None
    _problem: str | None = None
    _is_first_patient: bool = True
    _watched_s: float = 0.0
    _end_s: float = 0.0
    _heard_at: float = field(default_factory=time.monotonic)
    _alive_at: float | None = None
    """When this patient's EEG was last usable, on a clock that runs while the machine sleeps."""

    def run(self) -> None:
        # First of all, since a client gets nothing that was published before it connected.
        if model := self.newest():
            self.publisher.open_for(model.study)
        self._enter(State.WAITING)
        while not self._is_over():
            try:
                if source := self._find():
                    self._admit(source)
                    with suppress(StreamLost), closing(EegInlet(source, keep_up=True)) as inlet:
                        self._follow(inlet)
            except NasionError as error:
                if self.stream_settings.wait_s < math.inf and self._state is State.WAITING:
                    raise
                self._report(str(error))
            self._end_alarm()
            if self._source and not self._is_over():
                self._enter(State.NO_SIGNAL)

    def _find(self) -> Source | None:
        if self.new_patient.is_set():
            self.reconnector.forget()
        if self._source is None and self.stream_settings.wait_s < math.inf:
            seen = wait_for_streams(
                [self.reconnector.selector], self.stream_settings.wait_s, self.stop
            )
        else:
            seen = visible_streams()
        self._notice_new_patient(None)
        stream = self.reconnector.choose(seen)
        if stream is None:
            self._report(None)
        return None if stream is None else eeg_source(stream, self.stream_settings.options)

    def _admit(self, source: Source) -> None:
        earlier, self._source = self._source, source
        if earlier is None:
            self._begin("the stream was found", source)
            self._heard_at = time.monotonic()
        elif source.continues(earlier):
            self._end_s += self._silent_s
        else:
            self._begin("the stream has another source, channels or subject", source)
        self._take_up_newest()
        if self._inference.problem and self.stream_settings.wait_s < math.inf:
            raise self._inference.problem

    def _begin(self, reason: str, source: Source | None) -> None:
        self._end_alarm()
        self._source, self._end_s, self._alive_at = source, 0.0, None
        if source:
            self._inference.begin(
                source, self.stream_settings.calibrate if self._is_first_patient else ()
            )
            self._is_first_patient = False
        self.on_update(Patient(reason, source))

    def _notice_new_patient(self, source: Source | None) -> bool:
        if self.new_patient.is_set():
            self.new_patient.clear()
            self.reconnector.forget()
            self._begin("asked for on the monitor page", source)
        elif self._alive_at and time.time() - self._alive_at > NEW_PATIENT_AFTER_S:
            self._begin(f"no usable EEG for {NEW_PATIENT_AFTER_S / 60:g} minutes", source)
        else:
            return False
        return True

    def _follow(self, inlet: EegInlet) -> None:
        source, connected_at = inlet.source, time.monotonic()
        shift_s: float | None = None  # from the inlet's time to the patient's
        while not self._is_over():
            chunks = inlet.read(_POLL_S, self._inference.samples_lacking)
            if self._notice_new_patient(source):
                shift_s = None
            self._take_up_newest()
            if not chunks and self._silent_s > NO_SIGNAL_AFTER_S:
                self._end_alarm()
                self._enter(State.NO_SIGNAL)
                if min(self._silent_s, time.monotonic() - connected_at) > _RECONNECT_AFTER_S:
                    return
            for chunk in chunks:
                chunk = chunk.first(
                    (self.stream_settings.duration_s - self._watched_s) * source.rate_hz
                )
                if not len(chunk.stamps):
                    return
                if shift_s is None:
                    shift_s, chunk = self._end_s - chunk.start_s, replace(chunk, after_gap=True)
                self._take(replace(chunk, start_s=chunk.start_s + shift_s), source.rate_hz)
                self.reconnector.heard(source.stream, inlet.clock_offset_s)

    def _take(self, chunk: Chunk, rate_hz: float) -> None:
        if chunk.after_gap:
            self._end_alarm()
        if not self._inference.model:
            self._enter(State.WAITING)
            self._alive_at = time.time()
        elif chunk.after_gap or self._state in (State.NO_SIGNAL, State.WAITING):
            self._enter(State.WARMING_UP)
        for update in self._inference.push(chunk):
            self.publisher.publish(update)
            if isinstance(update, Window):
                self._report(None)
                self._enter(State.RUNNING if update.probabilities else State.POOR_SIGNAL)
                self._alive_at = time.time() if update.probabilities else self._alive_at
            self.on_update(update)
        self.on_samples(chunk)
        seconds = len(chunk.stamps) / rate_hz
        self._end_s, self._heard_at = chunk.start_s + seconds, time.monotonic()
        self._watched_s += seconds
        if self.stream_settings.duration_s - self._watched_s < 0.5 / rate_hz:
            self._watched_s = self.stream_settings.duration_s

    def _take_up_newest(self) -> None:
        self._inference.offer(self.newest())
        if model := self._inference.model:
            if self._state is not State.RUNNING:
                self.publisher.open_for(model.study)
        elif self.stream_settings.wait_s == math.inf:
            self._report(str(self._inference.problem or _NO_MODEL))

    def _is_over(self) -> bool:
        """Time without signal counts towards the duration."""
        silent_s = self._silent_s if self._state is State.NO_SIGNAL else 0
        return self.stop.is_set() or self._watched_s + silent_s >= self.stream_settings.duration_s

    @property
    def _silent_s(self) -> float:
        return time.monotonic() - self._heard_at

    def _end_alarm(self) -> None:
        for alarm in self._inference.end_alarm():
            self.publisher.publish(alarm)
            self.on_update(alarm)

    def _enter(self, state: State) -> None:
        if state is not self._state:
            self._state = state
            self.on_update(state)

    def _report(self, problem: str | None) -> None:
        if problem != self._problem:
            self._problem = problem
            self.on_update(Problem(problem))
