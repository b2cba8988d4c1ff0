"""A bed's two LSL outlets: BED-probabilities and BED-events."""

import math

import pylsl

from nasion_edge.bedside.observations import Window
from nasion_edge.inference.alarms import Alarm
from nasion_edge.recordings.recording import Event
from nasion_edge.streams.markers import markers_of
from nasion_edge.streams.outlets import let_tail_drain, open_outlet
from nasion_edge.streams.selector import PROBABILITIES
from nasion_protos.study.schema import Study


class BedOutlets:
    def __init__(self, bed: str, *, is_on: bool = True) -> None:
        self._bed, self._is_on = bed, is_on
        self._form: object = None
        self._probabilities: pylsl.StreamOutlet | None = None
        self._events: pylsl.StreamOutlet | None = None
        self._latest: Window | None = None

    def open_for(self, study: Study) -> None:
        """Clients stay connected from one model to the next, unless the stream's form changes."""
        if not self._is_on:
            return
        signal = study.signal
        if self._form != (form := (study.classes, signal.step_s, signal.window_s)):
            self._form = form
            self._probabilities = open_outlet(
                f"{self._bed}-probabilities",
                PROBABILITIES,
                study.classes,
                1 / signal.step_s,
                facts={"window_s": f"{signal.window_s:g}"},
            )
        if study.events and self._events is None:
            self._events = open_outlet(
                f"{self._bed}-events", "Markers", ["marker"], value_format=pylsl.cf_string
            )

    def publish(self, update: Window | Alarm) -> None:
        if isinstance(update, Window):
            self._latest, study = update, update.view.model.study
            self.open_for(study)
            values = update.probabilities or dict.fromkeys(study.classes, math.nan)
            if self._probabilities:
                self._probabilities.push_sample([*values.values()], update.timestamp)
        elif self._events and (latest := self._latest):
            span = update.span(latest.view.model.study.signal.step_s)
            start, end = markers_of([Event(*span, update.label)])
            time_s, text = start if update.end_s is None else end
            self._events.push_sample([text], latest.timestamp + time_s - latest.end_s)

    def close(self) -> None:
        for outlet in filter(None, (self._probabilities, self._events)):
            let_tail_drain(outlet)
        self._probabilities = self._events = self._form = None
