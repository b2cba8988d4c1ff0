"""Finding the labels that lie beside or above a recording, and adding them to its events."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nasion_edge.recordings.labels.bids import bids_labels, is_events_file
from nasion_edge.recordings.labels.source import Surroundings
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.recording import Recording


class LabelFinder:
    def __init__(self, top: Path, options: ReadOptions) -> None:
        self._around = Surroundings(top)

    def is_label_file(self, path: Path) -> bool:
        return is_events_file(path)

    def check_against(self, recordings: Sequence[Path]) -> list[str]:
        return []

    def labelled(self, recording: Recording) -> Recording:
        added = [e for found in bids_labels(recording, self._around) for e in found.events]
        return replace(recording, events=(*recording.events, *added))
