"""Arrays and MNE's Raw objects, as recordings."""

import re
from collections.abc import Sequence
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from nasion_edge.channels.channel import Channel
from nasion_edge.channels.channel_names import identify_channels, require_eeg
from nasion_edge.channels.units import overriding_scale
from nasion_edge.recordings.formats.source import MAX_RATE_HZ, Source, Stretch, Trace
from nasion_edge.recordings.formats.through_mne import Raw, source_of
from nasion_edge.recordings.recording import Recording
from nasion_edge.recordings.samples import amplitude_notes, blocks
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

_RAW, _ARRAY = Path("the Raw"), Path("the array")


def recording_of_raw(raw: Raw, unit: str | None) -> Recording:
    traces = [
        Trace(name, kind=kind, fault="marked bad" if name in raw.info["bads"] else None)
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
    ]
    source = source_of(raw, [_RAW], traces, [1.0] * len(traces), ())
    return _recording(_RAW, source, unit or "V")


def recording_of_array(array: Any, rate_hz: Any, channels: Any, unit: str | None) -> Recording:
    traces = traces_named(channels)
    samples = checked_samples(array, ("channels", "samples"), len(traces))

    def read(picks: Sequence[int], first: int, stop: int) -> Floats:
        return samples[list(picks), first:stop].astype(np.float64, copy=False)

    whole = (Stretch(0, samples.shape[1]),)
    source = Source((), traces, checked_rate(rate_hz), whole, lambda: read)
    return _recording(_ARRAY, source, unit or "uV")


def checked_samples(array: Any, axes: tuple[str, ...], channels: int) -> Floats:
    """Real numbers with these axes, of which the last but one has this many channels."""
    wanted = f"an array of real numbers with the shape ({', '.join(axes)})"
    try:
        samples = np.asarray(array)
    except ValueError:
        raise InputError(f"The rows differ in length. Give {wanted}.") from None
    if samples.dtype.kind not in "fiu":
        raise InputError(f"This {type(array).__name__} holds {samples.dtype}. Give {wanted}.")
    if samples.ndim != len(axes) or samples.shape[-2] != channels or not samples.size:
        raise InputError(
            f"The array has the shape {samples.shape}, and {channels} channels are named. "
            f"Give {wanted}, and one name for each channel."
        )
    return np.where(array.mask, np.nan, samples) if np.ma.is_masked(array) else samples


def checked_rate(rate_hz: Any) -> float:
    if not isinstance(rate_hz, Real) or not 0 < float(rate_hz) <= MAX_RATE_HZ:
        raise InputError(
            f"rate_hz = {rate_hz!r}: give the array's samples per second, up to {MAX_RATE_HZ:,}."
        )
    return float(rate_hz)


def traces_named(channels: Any) -> tuple[Trace, ...]:
    names = list(channels) if np.iterable(channels) and not isinstance(channels, str) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError('channels: name each channel of the array, as in ["C3", "Cz", "C4"].')
    return tuple(Trace(str(name)) for name in names)


def eeg_channels(traces: Sequence[Trace], where: str) -> tuple[Channel, ...]:
    channels = identify_channels(
        [trace.label for trace in traces],
        kinds=[trace.kind for trace in traces],
        faults={index: trace.fault for index, trace in enumerate(traces) if trace.fault},
    )
    try:
        require_eeg(channels, where)
    except InputError as error:
        finding = str(error).rpartition("\n")[0]  # the rest is advice for files
        raise InputError(f'{finding} Name them by electrode, as in "C3" or "C3-P3".') from None
    return channels


def in_python_terms(note: str) -> str:
    """The readers' advice on units is written for the command line."""
    return re.sub(r"--unit (\w+), or set .*", r'unit="\1".', note).replace("--unit", "unit=")


def _recording(where: Path, source: Source, unit: str) -> Recording:
    channels, scale = eeg_channels(source.traces, str(where)), overriding_scale(str(unit))
    scales = {index: scale for index, channel in enumerate(channels) if channel.used}
    read = partial(blocks, where, source, scales)
    notes = tuple(map(in_python_terms, amplitude_notes(source, source.reader(), scales)))
    return Recording(where, (), channels, source.frame_rate_hz, source.duration_s, (), read, notes)
