"""Analysing the recordings in the background, the one on the screen first."""

import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from nasion_edge.inference.model import Model
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.recording import Recording
from nasion_edge.review.analysis import Analysis, cache_files
from nasion_edge.review.detection import Finding
from nasion_protos.base.errors import NasionError

_MOST_IN_MEMORY = 3
_IDLE_S = 0.1


@dataclass(frozen=True)
class Status:
    """What the work list needs, which stays when the arrays have left memory."""

    progress: float = 0.0
    findings: Sequence[Finding] = ()
    problem: str | None = None


class Analyser:
    def __init__(
        self, model: Model, recordings: Sequence[Recording], options: ReadOptions, cache: Path
    ) -> None:
        self._model, self._recordings = model, recordings
        self._options, self._cache = options, cache
        self.statuses = [Status()] * len(recordings)
        self.pause = threading.Lock()
        """While another thread holds it, the analysis waits, and leaves it the processor."""
        self._lock = threading.Lock()
        self._in_memory: dict[int, Analysis] = {}
        self._shown = 0

    def shown(self, number: int) -> Analysis:
        analysis, self._shown = self._analysis(number), number
        return analysis

    def run(self, stop: threading.Event) -> None:
        waiting = deque(range(len(self._recordings)))
        for number in waiting:
            if self._is_cached(number) and not stop.is_set():
                self._advance(number)
        while not stop.is_set():
            with self.pause:
                shown = self._in_memory.get(self._shown)
            while waiting and self.statuses[waiting[0]].progress == 1:
                waiting.popleft()
            if shown and shown.progress < 1:
                self._advance(self._shown)
            elif waiting:
                self._advance(waiting[0])
            else:
                stop.wait(_IDLE_S)

    def _advance(self, number: int) -> None:
        try:
            analysis = self._analysis(number)
        except (NasionError, OSError) as error:
            self.statuses[number] = Status(1.0, (), str(error))
            return
        if analysis.progress < 1:
            analysis.advance()
        self._publish(number, analysis)

    def _analysis(self, number: int) -> Analysis:
        with self._lock:
            analysis = self._in_memory.pop(number, None)
            if analysis is None:
                analysis = Analysis(
                    self._model, self._recordings[number], self._options, self._cache
                )
                self._publish(number, analysis)
            self._in_memory[number] = analysis
            if len(self._in_memory) > _MOST_IN_MEMORY:
                del self._in_memory[next(each for each in self._in_memory if each != self._shown)]
            return analysis

    def _publish(self, number: int, analysis: Analysis) -> None:
        # One that was not cached starts again when it is opened, but its alarms stay known.
        if analysis.progress == 1 or self.statuses[number].progress < 1:
            findings = tuple(analysis.detection.findings)
            self.statuses[number] = Status(analysis.progress, findings, analysis.problem)

    def _is_cached(self, number: int) -> bool:
        with suppress(NasionError, OSError):
            files = cache_files(self._model, self._recordings[number], self._options, self._cache)
            return all(map(Path.exists, files))
        return False
