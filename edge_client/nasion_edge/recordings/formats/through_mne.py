"""What the formats that MNE reads have in common."""

import io
import logging
import re
import shutil
import tempfile
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nasion_edge.recordings.formats.source import Source, Trace, damaged
from nasion_edge.recordings.formats.timeline import spans_of, stretches_from
from nasion_edge.recordings.recording import Event
from nasion_protos.base.arrays import Floats

Raw = Any
"""An `mne.io.Raw` that has loaded no samples."""

_JOINS = ("EDGE boundary", "BAD boundary")
_one_at_a_time = threading.Lock()  # stdout and the warnings belong to the whole process


def open_raw(
    reader: Callable[..., Raw], parts: Mapping[str, Path], *, apart: bool = False
) -> tuple[Raw, list[str]]:
    """Open the first of `parts`, which are keyed by the names that the reader insists on.

    If `apart`, the reader sees no other file of their folder.
    """
    folder = next(iter(parts.values())).parent
    links = None
    if apart or not all(
        (folder / name).exists() and (folder / name).samefile(parts[name]) for name in parts
    ):
        folder = links = Path(tempfile.mkdtemp(prefix="nasion-"))
        for name, file in parts.items():
            try:
                (links / name).symlink_to(file.absolute())
            except OSError:  # Windows lets few users make links
                shutil.copyfile(file, links / name)
    with ExitStack() as tidying:
        if links:
            tidying.callback(shutil.rmtree, links, ignore_errors=True)
        with (
            _one_at_a_time,
            warnings.catch_warnings(record=True) as caught,
            _warnings_without_log(),
        ):
            warnings.simplefilter("always")
            raw = reader(folder / next(iter(parts)), preload=False)
        weakref.finalize(raw, tidying.pop_all().close)
    notes = []
    for message in (str(warning.message) for warning in caught):
        if omitted := re.match(r"Omitted (\d+) annotation", message):
            notes.append(f"Events that lie outside the recording are left out: {omitted[1]}.")
        elif re.match("Invalid tag|Split raw file detected", message):
            notes.append(
                "The file is cut short. What is whole is read; copy it again for the rest."
            )
    return raw, notes


@contextmanager
def _warnings_without_log() -> Iterator[None]:
    """MNE writes to stdout, where results go. At a quieter level it would not warn at all."""
    import mne

    def drop(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("mne")
    logger.addFilter(drop)
    try:
        with mne.use_log_level("warning"), redirect_stdout(io.StringIO()):
            yield
    finally:
        logger.removeFilter(drop)


def source_of(
    raw: Raw,
    files: Sequence[Path],
    traces: Sequence[Trace],
    si_per_unit: Sequence[float],
    notes: Sequence[str],
) -> Source:
    """`si_per_unit` undoes MNE's scaling, so that a unit which the user gives means the file's."""
    frames, rate_hz = int(raw.n_times), float(raw.info["sfreq"])
    read = partial(_read, raw, np.array(si_per_unit))
    if frames:
        try:
            read([0], frames - 1, frames)
        except Exception as error:
            raise damaged(files[0], "it holds fewer samples than its header claims") from error
    labels = [str(label) for label in raw.annotations.description]
    places = (raw.annotations.onset - raw.first_time) * rate_hz
    joins = [int(at + 0.75) for at, label in zip(places, labels, strict=True) if label in _JOINS]
    stretches = stretches_from(frames, rate_hz, dict.fromkeys(joins))
    spans = spans_of(places, raw.annotations.duration * rate_hz, stretches, rate_hz)
    events = [Event(*span, text) for span, text in zip(spans, labels, strict=True)]
    began = raw.info["meas_date"]
    return Source(
        tuple(files),
        tuple(traces),
        rate_hz,
        stretches,
        lambda: read,
        events=tuple(event for event in events if event.label not in _JOINS),
        notes=tuple(notes),
        started_at=began and began.replace(tzinfo=None) + timedelta(seconds=raw.first_time),
    )


def whole_frames(data: Path, frame_bytes: int, claimed: int | None = None) -> list[str]:
    """A note if a file of interleaved samples is cut short."""
    held, torn = divmod(data.stat().st_size, frame_bytes)
    if not torn and held >= (claimed or 0):
        return []
    return [f"{data.name} is cut short. Its {held:,} whole samples are read; copy it again."]


def _read(raw: Raw, si_per_unit: Floats, picks: Sequence[int], first: int, stop: int) -> Floats:
    return raw.get_data(list(picks), first, stop, verbose="error") / si_per_unit[list(picks), None]
