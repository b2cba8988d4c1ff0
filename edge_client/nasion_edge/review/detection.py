"""What a model makes of a whole recording, and which moments of it deserve a look."""

import math
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from nasion_edge.inference.alarms import Alarm, Alarms
from nasion_edge.inference.evidence import View, evidence, view_of
from nasion_edge.inference.model import Model
from nasion_edge.inference.predictor import Predictor
from nasion_edge.pipeline import calibrated_stage, prepare_recording
from nasion_edge.recordings.recording import Recording
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Events

_EVIDENCE_WINDOWS = 4
_NEAR_SHARE = 0.5  # of the alarm's threshold
_MOST_NEAR_MISSES, _MOST_RANDOM = 5, 3
_ONE_RANDOM_PER_S = 1200
_STRETCH_S = 10.0
_APART_S = 20.0


@dataclass(frozen=True)
class Finding:
    kind: Literal["alarm", "near miss", "random"]
    start_s: float
    end_s: float
    confidence: float | None = None
    evidence: dict[str, Any] | None = None


def alarm_rule(model: Model) -> Events:
    if model.study.events is None:
        raise InputError(
            f'The model of "{model.study.name}" raises no alarms, so there is nothing to review. '
            "Use one whose study has [events], such as the seizure task."
        )
    return model.study.events


class Detection:
    """Step n holds the window that ends after n + 1 steps. NaN where none was judged."""

    def __init__(self, model: Model, recording: Recording) -> None:
        self._model, self._recording, self._rule = model, recording, alarm_rule(model)
        self.step_s = model.study.signal.step_s
        steps = math.ceil(recording.duration_s / self.step_s)
        self.probability: Floats = np.full(steps, np.nan, np.float32)
        self.poor: Bools = np.zeros((steps, len(recording.used_channels)), bool)
        self.findings: list[Finding] = []

    def compute(self) -> Iterator[float]:
        """Yields the time that it has reached."""
        model, recording = self._model, self._recording
        study, label = model.study, self._rule.label
        where = str(recording.path)
        predictor = Predictor(model, recording.used_channels, recording.rate_hz, where=where)
        stage, alarms = calibrated_stage(study, predictor.layout, ()), Alarms(study)
        before: deque[View] = deque(maxlen=_EVIDENCE_WINDOWS)
        for prepared in prepare_recording(study, recording, stage):
            predictions = predictor.run(prepared)
            ends_s = predictions.onsets_s + study.signal.window_s
            steps = np.minimum((ends_s / self.step_s + 0.499).astype(int), len(self.poor)) - 1
            self.probability[steps] = predictions.probabilities[:, study.classes.index(label)]
            self.poor[steps[:, None], list(prepared.batch.faulty)] = True
            for index in range(len(steps)):
                before.append(view_of(model, predictor.layout, prepared, index))
                for alarm in alarms.push(predictions.one(index)):
                    self._note(alarm, before)
            if alarms.active:
                self._note(replace(alarms.active, end_s=float(ends_s[-1])), before)
            yield float(ends_s[-1])
        for alarm in alarms.finish():
            self._note(alarm, before)
        self._add_near_misses()
        self._add_random_stretches()

    def smoothed(self) -> Floats:
        """The probability as the alarm rule sees it."""
        ones = np.ones(max(1, round(self._rule.smoothing_s / self.step_s)), np.float32)
        is_known = ~np.isnan(self.probability)
        sums = np.convolve(np.nan_to_num(self.probability), ones)[: len(is_known)]
        counts = np.convolve(is_known, ones)[: len(is_known)]
        return np.where(is_known, sums / np.maximum(counts, 1), np.nan)

    def _note(self, alarm: Alarm, views: deque[View]) -> None:
        start_s, length_s = alarm.span(self.step_s)
        found = Finding("alarm", start_s, start_s + length_s, alarm.confidence)
        if self.findings and self.findings[-1].start_s == start_s:
            self.findings[-1] = replace(found, evidence=self.findings[-1].evidence)
        else:
            judged = [view for view in views if view.present.any()] or [*views]
            self.findings.append(replace(found, evidence=evidence(judged, alarm.label)))

    def _add_near_misses(self) -> None:
        level = np.nan_to_num(self.smoothed())
        for _ in range(_MOST_NEAR_MISSES):
            peak = int(np.argmax(np.where(self._is_free(), level, 0)))
            if level[peak] < _NEAR_SHARE * self._rule.start_above or not self._is_free()[peak]:
                return
            self._add_stretch("near miss", (peak + 1) * self.step_s + 1, float(level[peak]))

    def _add_random_stretches(self) -> None:
        """The same ones each time, so that opening the page again adds no work."""
        rng = np.random.default_rng(zlib.crc32(self._recording.path.name.encode(errors="replace")))
        wanted = math.ceil(self._recording.duration_s / _ONE_RANDOM_PER_S)
        for _ in range(min(_MOST_RANDOM, wanted)):
            ends_s = (np.flatnonzero(self._is_free()) + 1) * self.step_s
            if (ends_s >= _STRETCH_S).any():
                self._add_stretch("random", float(rng.choice(ends_s[ends_s >= _STRETCH_S])), None)

    def _add_stretch(
        self, kind: Literal["near miss", "random"], end_s: float, confidence: float | None
    ) -> None:
        end_s = min(end_s, self._recording.duration_s)
        self.findings.append(Finding(kind, max(0.0, end_s - _STRETCH_S), end_s, confidence))

    def _is_free(self) -> Bools:
        """Which steps were judged, and lie apart from all findings so far."""
        free = ~np.isnan(self.probability)
        for each in self.findings:
            low, high = each.start_s - _APART_S, each.end_s + _APART_S
            free[max(0, int(low / self.step_s)) : int(high / self.step_s)] = False
        return free
