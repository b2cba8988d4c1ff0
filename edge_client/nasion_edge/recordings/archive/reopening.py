"""Opening a recording again, with the options that the scan of its folder gave it."""

from pathlib import Path

from nasion_edge.recordings.options import NO_OPTIONS, ReadOptions, options_for, settings_file_for
from nasion_edge.recordings.reading import open_recording
from nasion_edge.recordings.recording import Recording
from nasion_edge.recordings.walk import absolute


def options_within(folder: Path, path: Path) -> ReadOptions:
    """Those of the nearest nasion.toml, unless that lies above the data folder."""
    file = settings_file_for(path)
    return options_for(path) if file and absolute(folder) in file.parents else NO_OPTIONS


def reopen(folder: Path, path: Path) -> Recording:
    return open_recording(path, options_within(folder, path))
