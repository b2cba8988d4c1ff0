"""Events from channels that hold codes."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from nasion_edge.recordings.formats.source import MAX_EVENTS, Source
from nasion_edge.recordings.recording import Event

_LONGEST_PULSE_S = 0.25
_MOST_CHANGES_PER_S = 50
_FEW_CHANGES = 20


def trigger_events(source: Source, index: int) -> list[Event] | None:
    """An event each time a trace takes a code, or None if it holds a waveform and not codes."""
    limit = min(MAX_EVENTS, _FEW_CHANGES + _MOST_CHANGES_PER_S * source.duration_s)
    runs = []
    for run in _runs(source, index):
        runs.append(run)
        if len(runs) > limit or not run[2].is_integer():
            return None
    held_s: Counter[float] = Counter()
    for start_s, end_s, code in runs:
        held_s[code] += round((end_s - start_s) * 1e6)
    code, longest = held_s.most_common(1)[0]
    if 0.0 not in held_s and len(held_s) > _FEW_CHANGES and 2 * longest < held_s.total():
        return None  # a slow analogue input, which rests nowhere
    # Unconnected trigger lines float high, so some amplifiers rest at a code other than 0.
    resting = 0.0 if 0.0 in held_s else code
    return [
        coded_event(start_s, end_s - start_s, f"{code:.0f}")
        for start_s, end_s, code in runs
        if code != resting
    ]


def coded_event(onset_s: float, held_s: float, label: str) -> Event:
    """A short pulse marks an instant, and a code that is held marks a span."""
    return Event(round(onset_s, 9), round(held_s, 9) if held_s > _LONGEST_PULSE_S else 0.0, label)


def _runs(source: Source, index: int) -> Iterator[tuple[float, float, float]]:
    """The start, end and value of each run of equal samples."""
    read, per_frame = source.reader(), source.traces[index].per_frame
    rate_hz = per_frame * source.frame_rate_hz
    for stretch in source.stretches:
        code, start_s = np.nan, stretch.start_s
        for first, stop in source.pieces(stretch):
            values = np.nan_to_num(read([index], first, stop)[0])
            before = (first - stretch.first) * per_frame
            for at in np.flatnonzero(values != np.append(code, values[:-1])).tolist():
                now_s = stretch.start_s + (before + at) / rate_hz
                if before + at:
                    yield start_s, now_s, code
                code, start_s = float(values[at]), now_s
        yield start_s, stretch.start_s + (stretch.stop - stretch.first) / source.frame_rate_hz, code
