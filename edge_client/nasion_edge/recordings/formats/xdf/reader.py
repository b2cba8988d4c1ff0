"""XDF, as LabRecorder writes it: one EEG stream, and any number of marker streams."""

import io
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nasion_edge.recordings.formats.source import (
    Source,
    Stretch,
    Trace,
    damaged,
    require_channel_count,
)
from nasion_edge.recordings.formats.timeline import clock_of, rate_notes, stretches_from
from nasion_edge.recordings.formats.xdf.chunks import (
    MAGIC,
    StreamChunks,
    TruncatedFile,
    index_chunks,
    load_streams,
)
from nasion_edge.recordings.recording import Event
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

Stream = dict[str, Any]
"""As pyxdf gives it: every XML element is a list."""


def open_xdf(path: Path) -> Source:
    chunks, whole = index_chunks(path)
    with path.open("rb") as file, io.BufferedReader(TruncatedFile(file, whole)) as readable:
        streams = load_streams(readable, on_chunk=_without_signal)
    for stream in streams:
        # pyxdf drops one last sample that liblsl is known to corrupt.
        if len(stream["time_stamps"]) < chunks[stream["info"]["stream_id"]].firsts[-1] - 1:
            raise damaged(path, f'samples of the stream "{_text(stream, "name")}" are garbled')
    eeg = _eeg_stream(path, streams)
    own, stamps_s = chunks[eeg["info"]["stream_id"]], eeg["time_stamps"]
    require_channel_count(path, own.channels)
    if not (np.abs(stamps_s) < 1e12).all():
        raise damaged(path, "its timestamps are garbled")
    rate_hz, clock = float(_text(eeg, "nominal_srate")), clock_of(stamps_s, on_arrival=True)
    if clock.backwards:
        raise damaged(path, f"its clock runs backwards at sample {clock.backwards[0]:,}")
    stretches = stretches_from(len(stamps_s), rate_hz, clock.restarts)
    off_rate = rate_notes(rate_hz, clock)
    torn = ["The file is cut short. What is whole is read."] * (whole < path.stat().st_size)
    markers = [marker for stream in streams if _holds_markers(stream) for marker in _marks(stream)]
    times_s = _on_samples(np.array([at for at, _ in markers]), stamps_s, stretches, rate_hz)
    return Source(
        (path,),
        _traces(path, eeg, own.channels),
        rate_hz,
        stretches,
        partial(partial, _read, path, own),
        tuple(Event(at, 0.0, text) for at, (_, text) in zip(times_s, markers, strict=True)),
        (*torn, *off_rate),
        clock_duration_s=float(stamps_s[-1] - stamps_s[0]) + 1 / rate_hz if off_rate else 0.0,
    )


def _child(element: Any, name: str) -> Any:
    return (element.get(name) or [None])[0] if isinstance(element, dict) else None


def _text(stream: Stream, name: str) -> str:
    return (_child(stream["info"], name) or "").strip()


def _holds_markers(stream: Stream) -> bool:
    irregular = not float(_text(stream, "nominal_srate"))
    named = "marker" in _text(stream, "type").casefold()
    return _text(stream, "channel_format") == "string" or (irregular and named)


def _without_signal(values: Any, stamps_s: Floats, stream: Stream, _: int) -> tuple[Any, ...]:
    return values if _holds_markers(stream) else np.empty((0, 0)), stamps_s, stream


def _eeg_stream(path: Path, streams: Sequence[Stream]) -> Stream:
    signals = [
        stream
        for stream in streams
        if len(stream["time_stamps"])
        and float(_text(stream, "nominal_srate")) > 0
        and not _holds_markers(stream)
    ]
    fitting = [s for s in signals if _text(s, "type").casefold() in ("eeg", "exg")] or signals
    if len(fitting) == 1:
        return fitting[0]
    names = ", ".join(f'"{_text(stream, "name")}"' for stream in fitting or streams) or "none"
    problem = "several could be the EEG" if fitting else "none holds samples at a regular rate"
    raise InputError(
        f"{path}: of its streams ({names}), {problem}. "
        "Record one EEG stream to a file, or export the right one as EDF+."
    )


def _traces(path: Path, stream: Stream, count: int) -> tuple[Trace, ...]:
    listed = _child(_child(stream["info"], "desc"), "channels")
    described = listed.get("channel", []) if isinstance(listed, dict) else []
    if described and len(described) != count:
        raise damaged(path, f"its stream describes {len(described)} channels and holds {count}")
    return tuple(
        Trace(
            _child(channel, "label") or _child(channel, "name") or f"Ch{number}",
            _child(channel, "unit") or "",
            _child(channel, "type"),
        )
        for number, channel in enumerate(described or [None] * count, start=1)
    )


def _marks(stream: Stream) -> Iterator[tuple[float, str]]:
    for stamp_s, sample in zip(stream["time_stamps"].tolist(), stream["time_series"], strict=True):
        for value in sample:
            if text := value.strip() if isinstance(value, str) else f"{value:.15g}":
                yield stamp_s, text


def _on_samples(
    marks_s: Floats, stamps_s: Floats, stretches: Sequence[Stretch], rate_hz: float
) -> list[float]:
    """Clock times as times in the recording, so that a drifting rate moves no marker."""
    clock_s, counted_s = [], []
    for stretch in stretches:
        # The means of ten-second pieces follow the drift, and not the jitter.
        edges = np.arange(stretch.first, stretch.stop, max(1, round(10 * rate_hz)))
        sizes = np.diff(edges, append=stretch.stop)
        means_s = np.add.reduceat(stamps_s[: stretch.stop], edges) / sizes
        frames = np.r_[0, edges - stretch.first + (sizes - 1) / 2, stretch.stop - stretch.first - 1]
        clock_s.append(np.r_[stamps_s[stretch.first], means_s, stamps_s[stretch.stop - 1]])
        counted_s.append(stretch.start_s + frames / rate_hz)
    knots_s = np.maximum.accumulate(np.concatenate(clock_s))
    lead_s = np.interp(marks_s, knots_s, np.concatenate(counted_s) - knots_s)
    return (marks_s + lead_s).round(9).tolist()


def _read(path: Path, own: StreamChunks, picks: Sequence[int], first: int, stop: int) -> Floats:
    low, high = bisect_right(own.firsts, first) - 1, bisect_left(own.firsts, stop)
    parts = [MAGIC, own.header]
    with path.open("rb") as file:
        for start, end in zip(own.starts[low:high], own.ends[low:high], strict=True):
            file.seek(start)
            parts.append(file.read(end - start))
            if len(parts[-1]) < end - start:
                raise damaged(path, "it became shorter while it was being read")
    (stream,) = load_streams(io.BytesIO(b"".join(parts)), synchronize_clocks=False)
    if len(stream["time_series"]) != own.firsts[high] - own.firsts[low]:
        raise damaged(path, "it changed while it was being read")
    wanted = stream["time_series"][first - own.firsts[low] : stop - own.firsts[low]]
    return wanted.T[list(picks)].astype(np.float64)
