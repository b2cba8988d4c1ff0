"""From probabilities to alarms: smoothing, hysteresis, merging and a refractory time."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from nasion_edge.inference.predictor import Predictions
from nasion_edge.signal.stage import Stage
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study


@dataclass(frozen=True)
class Alarm:
    """Times are ends of windows: the moments at which a live system knows."""

    label: str
    onset_s: float
    """When the smoothed probability first passed `start_above`."""
    raised_s: float
    """When it had stayed there for the minimum duration, and the alarm went off."""
    end_s: float | None
    """None while the alarm lasts."""
    confidence: float
    """The highest smoothed probability so far."""

    def span(self, step_s: float) -> tuple[float, float]:
        """Its onset and duration as an event. Each window stands for its newest step."""
        start_s = max(0.0, self.onset_s - step_s)
        return start_s, (self.end_s or self.raised_s) - start_s


class Alarms(Stage[[Predictions], list[Alarm]]):
    """Causal. A gap, or a window that cannot be judged, ends an alarm. Idle without [events]."""

    def __init__(self, study: Study) -> None:
        self._rule = study.events
        self._signal = study.signal
        self._column = study.classes.index(study.events.label) if study.events else 0
        smoothed = round(study.events.smoothing_s / study.signal.step_s) if study.events else 1
        self._smoothed = max(1, smoothed)
        self._recent: deque[float] = deque(maxlen=self._smoothed)
        self._above_since_s: float | None = None
        self._below_since_s: float | None = None
        self._last_s = self._quiet_until_s = -math.inf
        self.active: Alarm | None = None

    def push(self, predictions: Predictions) -> list[Alarm]:
        """Each alarm as it goes off (`end_s` is None), and again as it ends."""
        changes: list[Alarm] = []
        ends_s = (predictions.onsets_s + self._signal.window_s).tolist()
        probabilities = predictions.probabilities[:, self._column].tolist()
        for now_s, probability in zip(ends_s, probabilities, strict=True):
            if math.isnan(probability) or not 0 < now_s - self._last_s < 1.5 * self._signal.step_s:
                changes += self.finish()
            self._last_s = now_s
            if not math.isnan(probability):
                changes += self._advance(now_s, probability)
        return changes

    def finish(self) -> list[Alarm]:
        """The signal has stopped: end the alarm, if there is one."""
        self._recent.clear()
        self._quiet_until_s = -math.inf  # an event may go on after the gap, and must sound again
        return self._end()

    def _advance(self, now_s: float, probability: float) -> list[Alarm]:
        if self._rule is None:
            return []
        self._recent.append(probability)
        level = sum(self._recent) / (self._smoothed if self._rule.fade_in else len(self._recent))
        if self.active:
            self.active = replace(self.active, confidence=max(self.active.confidence, level))
            if level >= self._rule.end_below:
                self._below_since_s = None
                return []
            if self._below_since_s is None:
                self._below_since_s = now_s
            if now_s - self._below_since_s < self._rule.merge_s - 1e-9:
                return []
            self._quiet_until_s = self._below_since_s + self._rule.refractory_s
            return self._end()
        if level < self._rule.start_above or now_s < self._quiet_until_s - 1e-9:
            self._above_since_s = None
            return []
        if self._above_since_s is None:
            self._above_since_s = now_s
        if now_s - self._above_since_s < self._rule.min_duration_s - 1e-9:
            return []
        self.active = Alarm(self._rule.label, self._above_since_s, now_s, None, level)
        return [self.active]

    def _end(self) -> list[Alarm]:
        end_s = self._last_s if self._below_since_s is None else self._below_since_s
        ended = [replace(self.active, end_s=end_s)] if self.active else []
        self.active = self._above_since_s = self._below_since_s = None
        return ended


def alarms_in(study: Study, onsets_s: Floats, probabilities: Floats) -> list[Alarm]:
    """A whole recording's alarms, each with its end. Stretches that can hold none are skipped."""
    if (rule := study.events) is None:
        return []
    own = probabilities[:, study.classes.index(rule.label)].astype(np.float64)
    high = np.flatnonzero(own >= rule.start_above - 1e-9)
    if not len(high):
        return []
    # Beyond this reach of any raised window, the rule has forgotten everything.
    remembered_s = rule.smoothing_s + rule.merge_s + rule.refractory_s
    reach = math.ceil(remembered_s / study.signal.step_s) + 3
    raised = np.flatnonzero(own >= rule.end_below - 1e-9)
    breaks = np.flatnonzero(np.diff(raised) > 2 * reach)
    firsts, lasts = raised[np.append(0, breaks + 1)], raised[np.append(breaks, -1)]
    alarms, changes = Alarms(study), []
    for number in np.unique(np.searchsorted(lasts, high)):
        part = slice(max(0, firsts[number] - reach), lasts[number] + reach)
        unused = np.zeros(len(onsets_s[part]), np.int64)
        changes += alarms.push(Predictions(onsets_s[part], unused, probabilities[part]))
        changes += alarms.finish()
    return [alarm for alarm in changes if alarm.end_s is not None]
