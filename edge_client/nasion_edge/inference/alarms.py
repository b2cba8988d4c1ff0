"""From probabilities to alarms: smoothing, hysteresis and a minimum duration."""

import math
from collections import deque
from dataclasses import dataclass, replace

from nasion_edge.inference.predictor import Predictions
from nasion_edge.signal.stage import Stage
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
        self._recent: deque[float] = deque(maxlen=max(1, smoothed))
        self._above_since_s: float | None = None
        self._last_s = -math.inf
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
        return self._end()

    def _advance(self, now_s: float, probability: float) -> list[Alarm]:
        if self._rule is None:
            return []
        self._recent.append(probability)
        level = sum(self._recent) / len(self._recent)
        if self.active:
            self.active = replace(self.active, confidence=max(self.active.confidence, level))
            return self._end() if level < self._rule.end_below else []
        if level < self._rule.start_above:
            self._above_since_s = None
            return []
        if self._above_since_s is None:
            self._above_since_s = now_s
        if now_s - self._above_since_s < self._rule.min_duration_s - 1e-9:
            return []
        self.active = Alarm(self._rule.label, self._above_since_s, now_s, None, level)
        return [self.active]

    def _end(self) -> list[Alarm]:
        ended = [replace(self.active, end_s=self._last_s)] if self.active else []
        self.active = self._above_since_s = None
        return ended
