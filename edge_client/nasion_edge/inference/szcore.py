"""Events as a table in SzCORE's form."""

from collections.abc import Iterable, Sequence
from datetime import datetime

from nasion_edge.recordings.classes import BACKGROUND

_COLUMNS = "onset duration eventType confidence channels dateTime recordingDuration"

Row = tuple[float, float, str, float | None]
"""Onset, duration, label and confidence."""


def szcore_table(events: Sequence[Row], duration_s: float, started_at: datetime | None) -> str:
    total = f"{duration_s:.2f}"
    started = f"{started_at:%Y-%m-%d %H:%M:%S}" if started_at else "n/a"
    rows = [
        [
            *(f"{onset_s:.2f}", f"{length_s:.2f}", "sz" if label == "seizure" else label),
            *("n/a" if confidence is None else f"{confidence:.2f}", "n/a", started, total),
        ]
        for onset_s, length_s, label, confidence in events or [(0, duration_s, BACKGROUND, None)]
    ]
    return tab_separated([_COLUMNS.split(), *rows])


def tab_separated(rows: Iterable[Sequence[str]]) -> str:
    return "".join("\t".join(row) + "\n" for row in rows)
