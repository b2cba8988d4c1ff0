"""From a source's stored samples to microvolts at one rate."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from nasion_edge.channels.units import implausible_amplitude
from nasion_edge.recordings.formats.source import Read, Source, Stretch, explaining_failures
from nasion_edge.recordings.recording import Block, Excerpt
from nasion_protos.base.arrays import Floats

Scales = Mapping[int, float]
"""The wanted traces, in order, and the microvolts in one unit of each."""

_KERNEL_HALF_WIDTH = 16  # in samples of the slower channel
_PROBES = 5
_PROBE_S = 2.0


def blocks(path: Path, source: Source, scales: Scales) -> Iterator[Block]:
    """The traces at the rate of the fastest among them."""
    yield from excerpts(path, source, scales)(0.0, source.duration_s + 1)


def excerpts(path: Path, source: Source, scales: Scales) -> Excerpt:
    with explaining_failures(path):
        read = source.reader()

    def between(from_s: float, to_s: float) -> Iterator[Block]:
        rate_hz = source.frame_rate_hz
        with explaining_failures(path):
            for stretch in source.stretches:
                low = stretch.first + math.floor((from_s - stretch.start_s) * rate_hz)
                high = stretch.first + math.ceil((to_s - stretch.start_s) * rate_hz)
                wanted = Stretch(max(stretch.first, low), min(stretch.stop, high))
                for first, stop in source.pieces(wanted):
                    start_s = stretch.start_s + (first - stretch.first) / rate_hz
                    after_gap = first == stretch.first and stretch is not source.stretches[0]
                    samples = _at_one_rate(source, read, scales, stretch, first, stop)
                    yield Block(samples, start_s, after_gap)

    return between


def standard_deviations(path: Path, source: Source, scales: Scales) -> tuple[float | None, ...]:
    """For every trace, over its finite samples at its own rate; None for those not in `scales`."""
    deviations: dict[int, float] = {}
    with explaining_failures(path), np.errstate(all="ignore"):
        read = source.reader()
        for picks in _by_rate(source, scales).values():
            count, mean, squares = np.zeros((3, len(picks)))
            for first, stop in (p for each in source.stretches for p in source.pieces(each)):
                values = _microvolts(read, picks, scales, first, stop)
                finite = np.isfinite(values)
                added = finite.sum(axis=1)
                own_mean = values.sum(axis=1, where=finite) / np.maximum(added, 1)
                # Chan's update: sums of plain squares would lose the signal under a DC offset.
                shift, share = own_mean - mean, added / np.maximum(count + added, 1)
                squares += np.square(values - own_mean[:, None]).sum(axis=1, where=finite)
                squares += shift**2 * count * share
                mean += shift * share
                count += added
            deviations.update(zip(picks, np.sqrt(squares / count).tolist(), strict=True))
    found = (deviations.get(index, math.nan) for index in range(len(source.traces)))
    return tuple(value if math.isfinite(value) else None for value in found)


def opening_digest(source: Source, read: Read, scales: Scales) -> str:
    stretch = source.stretches[0]
    stop = min(stretch.stop, stretch.first + math.ceil(_PROBE_S * source.frame_rate_hz))
    if not scales or stop == stretch.first:
        return ""
    rate_hz = max(source.traces[pick].per_frame for pick in scales) * source.frame_rate_hz
    samples = _at_one_rate(source, read, scales, stretch, stretch.first, stop)
    return hashlib.sha256(digestible(samples[:, : int(_PROBE_S * rate_hz)])).hexdigest()[:32]


def digestible(samples: Floats) -> memoryview:
    """The same bytes for the same samples, however they are cut into blocks."""
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(samples.T, np.float32).data


def amplitude_notes(source: Source, read: Read, scales: Scales) -> list[str]:
    """Judged from a few seconds spread over the recording, for each stored unit on its own."""
    frames = source.stretches[-1].stop
    length = min(frames, math.ceil(_PROBE_S * source.frame_rate_hz))
    firsts = np.linspace(0, frames - length, min(_PROBES, frames // length), dtype=int).tolist()
    notes = []
    for per_frame, picks in _by_rate(source, scales).items():
        samples = np.hstack([_microvolts(read, picks, scales, at, at + length) for at in firsts])
        for scale in dict.fromkeys(scales[pick] for pick in picks):
            rows = [row for row, pick in enumerate(picks) if scales[pick] == scale]
            rate_hz = per_frame * source.frame_rate_hz
            if note := implausible_amplitude(samples[rows], rate_hz, read_as=scale):
                labels = ", ".join(source.traces[picks[row]].label for row in rows[:4])
                some = f"{labels}{' …' * (len(rows) > 4)}: " if len(rows) < len(scales) else ""
                notes.append(some + note)
    return notes


def _by_rate(source: Source, scales: Scales) -> dict[int, list[int]]:
    groups: dict[int, list[int]] = {}
    for pick in scales:
        groups.setdefault(source.traces[pick].per_frame, []).append(pick)
    return groups


def _microvolts(read: Read, picks: list[int], scales: Scales, first: int, stop: int) -> Floats:
    with np.errstate(all="ignore"):  # damaged floats are masked later, like any missing sample
        values = read(picks, first, stop)
        if any(scales[pick] != 1 for pick in picks):
            values *= np.array([[scales[pick]] for pick in picks])
    return values


def _at_one_rate(
    source: Source, read: Read, scales: Scales, stretch: Stretch, first: int, stop: int
) -> Floats:
    groups = _by_rate(source, scales)
    if len(groups) == 1:
        return _microvolts(read, list(scales), scales, first, stop)
    fastest = max(groups or [trace.per_frame for trace in source.traces])
    rows: dict[int, Floats] = {}
    for per_frame, picks in groups.items():
        # Frames on both sides give the kernel what it would see in an unbroken signal.
        margin = 0 if per_frame == fastest else math.ceil(_KERNEL_HALF_WIDTH / per_frame)
        low, high = max(stretch.first, first - margin), min(stretch.stop, stop + margin)
        values = _upsampled(_microvolts(read, picks, scales, low, high), per_frame, fastest)
        wanted = values[:, (first - low) * fastest : (stop - low) * fastest]
        rows.update(zip(picks, wanted, strict=True))
    return np.array([rows[pick] for pick in scales]).reshape(len(scales), (stop - first) * fastest)


def _upsampled(values: Floats, from_count: int, to_count: int) -> Floats:
    if from_count == to_count:
        return values
    from scipy.signal import resample_poly

    common = math.gcd(from_count, to_count)
    up, down = to_count // common, from_count // common
    return resample_poly(values, up, down, axis=1, window=_kernel(up), padtype="edge")


@lru_cache(maxsize=16)
def _kernel(up: int) -> Floats:
    steps = np.arange(-_KERNEL_HALF_WIDTH * up, _KERNEL_HALF_WIDTH * up + 1)
    kernel = np.sinc(steps / up) * np.kaiser(len(steps), 8.0)
    # Each phase must pass a constant unchanged, or a DC offset would come out as a ripple.
    return kernel / np.bincount(steps % up, kernel)[steps % up] / up
