"""One stay on disk: its event log, its recording, and its reviews as that recording's labels."""

import logging
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from nasion_edge.bedside.stay_history import StayEvent
from nasion_edge.inference.szcore import szcore_table, tab_separated
from nasion_edge.recorder.file_rotation import FileSpan, RotatingFiles
from nasion_edge.recorder.quota import Quota
from nasion_edge.recordings.classes import UNREVIEWED
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.recording import Event
from nasion_edge.recordings.subjects import UNNAMED
from nasion_edge.streams.inlet import Chunk
from nasion_edge.streams.source import Source
from nasion_protos.base.errors import NasionError
from nasion_protos.base.files import write_whole

log = logging.getLogger(__name__)

_RETRY_S = 30.0


@dataclass(frozen=True)
class Destinations:
    """Where things are kept, if they are."""

    logs: Path | None = None
    recordings: Quota | None = None
    site_options: ReadOptions | None = None


class StayFiles:
    """For one thread. Trouble with the disk is noted in `problems`, and never raised."""

    def __init__(
        self, destinations: Destinations, bed: str, stay: str, source: Source, started_at: datetime
    ) -> None:
        self._destinations, self._source, self._started_at = destinations, source, started_at
        self._bed, self._subject = bed, UNNAMED + stay
        in_any_file_system = re.sub(r"[^\w-]+", "-", bed)[:48]
        self._stem = f"{in_any_file_system}_{started_at:%Y%m%d-%H%M%S}_{stay}"
        self._rotation: RotatingFiles | None = None
        self._retry_at = 0.0
        self._labels: dict[Path, list[Event]] = {}
        self.problems: dict[str, str] = {}

    def record(self, chunk: Chunk) -> None:
        quota, options = self._destinations.recordings, self._destinations.site_options
        if quota is None or time.monotonic() < self._retry_at:
            return
        with self._noting("Recording has stopped"):
            try:
                self._rotation = self._rotation or RotatingFiles(
                    quota, self._subject, self._source, options or ReadOptions(), [UNREVIEWED]
                )
                self._rotation.write(chunk.samples, chunk.start_s, after_gap=chunk.after_gap)
            except (NasionError, OSError):
                self._retry_at = time.monotonic() + _RETRY_S
                self.end_recording()
                raise

    def end_recording(self) -> None:
        if self._rotation:
            with self._noting("A recording could not be closed"):
                self._rotation.cut()

    def write_log(self, incidents: Sequence[StayEvent], duration_s: float) -> None:
        """The model's alarms, whatever people have said of them."""
        if self._destinations.logs:
            alarms = [each for each in incidents if each.confidence is not None]
            rows = [(e.start_s, e.end_s - e.start_s, e.label, e.confidence) for e in alarms]
            table = szcore_table(rows, duration_s, self._started_at)
            with self._noting("Events are not logged"):
                write_whole(
                    self._destinations.logs / f"{self._stem}_events.tsv", table, private=True
                )

    def write_reviews(self, incidents: Sequence[StayEvent]) -> str | None:
        """Returns what went wrong."""
        reviewed = [each for each in incidents if each.verdict]
        with self._noting(what := "The review is not saved"):
            if self._destinations.logs:
                rows = [
                    (f"{e.start_s:.2f}", f"{e.end_s - e.start_s:.2f}", e.label, str(e.verdict))
                    for e in reviewed
                ]
                table = tab_separated([("onset", "duration", "eventType", "verdict"), *rows])
                write_whole(
                    self._destinations.logs / f"{self._stem}_reviews.tsv", table, private=True
                )
            file_spans = [*self._rotation.file_spans] if self._rotation else []
            changed = [
                self._label(file_span, [*map(_as_label, reviewed)]) for file_span in file_spans
            ]
            if changed and changed[-1]:
                self.end_recording()  # so that the next round can read it
        return self.problems.get(what)

    def _label(self, file_span: FileSpan, labels: Sequence[Event]) -> bool:
        own = [*filter(None, map(file_span.part_of, labels))]
        if own == self._labels.get(file_span.path, []) or not file_span.path.exists():
            return False
        file = file_span.path.with_name(f"{file_span.path.stem}_events.tsv")
        if own:
            rows = [(f"{each.onset_s:.3f}", f"{each.duration_s:.3f}", each.label) for each in own]
            write_whole(
                file, tab_separated([("onset", "duration", "eventType"), *rows]), private=True
            )
        else:
            file.unlink(missing_ok=True)
        self._labels[file_span.path] = own
        return True

    @contextmanager
    def _noting(self, what: str) -> Iterator[None]:
        try:
            yield
        except (NasionError, OSError) as error:
            if what not in self.problems:
                log.error("%s: %s: %s", self._bed, what, error)
            self.problems = self.problems | {what: f"{what}: {error}"}
        else:
            if what in self.problems:
                self.problems = {key: text for key, text in self.problems.items() if key != what}


def _as_label(incident: StayEvent) -> Event:
    text = "rejected" if incident.verdict == "rejected" else incident.text
    return Event(incident.start_s, incident.end_s - incident.start_s, text)
