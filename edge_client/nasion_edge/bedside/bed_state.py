"""One bed: its state now, its patient's stay, and that stay's files."""

import math
import threading
import time
from collections.abc import Callable
from datetime import datetime

from nasion_edge.bedside.disk_queue import DiskQueue
from nasion_edge.bedside.observations import Patient, Problem, State, Update, Window
from nasion_edge.bedside.stay_files import Destinations, StayFiles
from nasion_edge.bedside.stay_history import Stay
from nasion_edge.streams.inlet import Chunk
from nasion_edge.streams.selector import parse_selector
from nasion_protos.base.errors import InputError, NasionError

_LOG_EVERY_S = 60.0
_LOG_ALARM_EVERY_S = 2.0


class Bed:
    """Its watch writes to it, and the monitor page reads, both under `lock`."""

    def __init__(
        self, stream: str, destinations: Destinations, disk: DiskQueue, *, is_shown: bool
    ) -> None:
        self.stream, self.name = stream, parse_selector(stream).bed
        self.destinations = destinations
        self.lock = threading.Lock()
        self.new_patient = threading.Event()
        self.state = State.WAITING
        self.stay = Stay(None, keeps_eeg=is_shown)
        self._disk, self._is_shown = disk, is_shown
        self._problem: str | None = None
        self._stay_files: StayFiles | None = None
        self._logged_at = self._judged_at = -math.inf

    @property
    def problems(self) -> list[str]:
        of_files = self._stay_files.problems.values() if self._stay_files else ()
        return [*filter(None, [self._problem]), *of_files]

    @property
    def overdue_s(self) -> float:
        """How long a window has been due while all seems well: the sign of a stalled watch."""
        latest = self.stay.latest
        if latest is None or self.state not in (State.RUNNING, State.POOR_SIGNAL):
            return 0.0
        return time.monotonic() - self._judged_at - latest.view.model.study.signal.step_s

    def update(self, update: Update) -> None:
        with self.lock:
            if isinstance(update, State):
                self.state = update
            elif isinstance(update, Problem):
                self._problem = update.text
            elif isinstance(update, Patient):
                self.end_stay()
                self.stay = Stay(update.source, keeps_eeg=self._is_shown)
            elif isinstance(update, Window):
                self.stay.add_window(update)
                self._judged_at = time.monotonic()
                self._log(_LOG_ALARM_EVERY_S if self.stay.alarm else _LOG_EVERY_S)
            else:
                self.stay.add_alarm(update)
                self._log()

    def take_samples(self, chunk: Chunk) -> None:
        with self.lock:
            if (stay_files := self._open_filing()) and self.destinations.recordings:
                self._disk.offer(stay_files.record, chunk)  # what is dropped becomes a gap

    def review(self, stay_id: str, change: Callable[[Stay], None]) -> None:
        """Returns once the verdicts are on the disk."""
        with self.lock:
            self.require_stay(stay_id)
            before = [*self.stay.incidents]
            change(self.stay)
            stay, stay_files = self.stay, self._stay_files
            if stay_files is None:
                return
            written = self._disk.add(stay_files.write_reviews, [*stay.incidents])
        if problem := written.result():
            with self.lock:
                stay.take_back_to(before)
            raise NasionError(str(problem))

    def require_stay(self, stay_id: str) -> None:
        if stay_id != self.stay.id:
            raise InputError("Another patient is in this bed now, so nothing was changed.")

    def end_stay(self) -> None:
        if self._stay_files:
            self._log()
            self._disk.add(self._stay_files.end_recording)
        self._stay_files, self._logged_at = None, -math.inf

    def _open_filing(self) -> StayFiles | None:
        """At the stay's first samples."""
        stay = self.stay
        if self._stay_files is None and stay.source:
            stay.started_at = datetime.now()
            self._stay_files = StayFiles(
                self.destinations, self.name, stay.id, stay.source, stay.started_at
            )
        return self._stay_files

    def _log(self, unless_within_s: float = 0.0) -> None:
        latest = self.stay.latest
        if not (self.destinations.logs and latest and latest.view.model.study.events):
            return
        if time.monotonic() - self._logged_at >= unless_within_s:
            self._logged_at = time.monotonic()
            if stay_files := self._open_filing():
                self._disk.add(stay_files.write_log, [*self.stay.incidents], self.stay.end_s)
