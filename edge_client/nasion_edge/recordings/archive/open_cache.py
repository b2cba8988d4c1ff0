"""Recordings that an earlier scan opened. A site scans its folder before every round."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.reading import open_recording
from nasion_edge.recordings.recording import Recording
from nasion_edge.recordings.walk import absolute

_FOLDERS_KEPT = 16
_COARSEST_CLOCK_S = 2.0  # FAT's; a file younger than this could change again unnoticed

_Opened = dict[Path, tuple[object, Recording]]
_by_folder: dict[tuple[Path, Path], _Opened] = {}


def opener(top: Path, files: Sequence[Path]) -> Callable[[Path, ReadOptions], Recording]:
    """`open_recording`, without the work where no file beside or above the recording changed.

    Those files may be its samples, its markers or its BIDS sidecars.
    """
    stamps: dict[Path, list[object]] = defaultdict(list)
    for file in files:
        stamps[file.parent].append(_stamp(file))
    states = {folder: frozenset(each) for folder, each in stamps.items()}
    key = top, absolute(top)
    before = _by_folder.pop(key, {})
    now = _by_folder[key] = {}
    for oldest in list(_by_folder)[:-_FOLDERS_KEPT]:
        _by_folder.pop(oldest, None)

    def open_once(path: Path, options: ReadOptions) -> Recording:
        state = options, [hash(states.get(folder)) for folder in path.parents]
        is_current = path in before and before[path][0] == state
        now[path] = before[path] if is_current else (state, open_recording(path, options))
        return now[path][1]

    return open_once


def _stamp(file: Path) -> object:
    try:
        status = file.stat()
    except OSError:
        return file.name
    is_young = abs(time.time() - status.st_mtime) < _COARSEST_CLOCK_S
    return (
        file.name,
        status.st_size,
        status.st_mtime_ns,
        status.st_ctime_ns,
        is_young and time.perf_counter_ns(),
    )
