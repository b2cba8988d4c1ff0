"""Opening a recording, in any format."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from nasion_edge.channels.channel import Channel
from nasion_edge.channels.channel_names import identify_channels, may_be_eeg
from nasion_edge.channels.label_grammar import TRIGGER
from nasion_edge.channels.numbered_caps import numbering_of
from nasion_edge.channels.units import is_unstated, microvolts_per, overriding_scale
from nasion_edge.recordings.bids_metadata import with_bids_metadata
from nasion_edge.recordings.formats.registry import open_source, recording_paths
from nasion_edge.recordings.formats.source import (
    Source,
    Trace,
    explaining_failures,
    require_within_limits,
)
from nasion_edge.recordings.formats.triggers import trigger_events
from nasion_edge.recordings.formats.vendor_text import code_page
from nasion_edge.recordings.options import NO_OPTIONS, ReadOptions
from nasion_edge.recordings.recording import Event, Recording
from nasion_edge.recordings.samples import (
    Scales,
    amplitude_notes,
    blocks,
    excerpts,
    opening_digest,
    standard_deviations,
)

__all__ = ["open_recording", "recording_paths", "reopening"]

Result = TypeVar("Result")


def open_recording(path: Path, options: ReadOptions = NO_OPTIONS) -> Recording:
    """Describe a recording, with the events that its own files hold. No sample is kept."""
    with explaining_failures(path):
        source, channels, scales, used = _opened(path, options)
        # Where no electrode is known yet, the rate and the unit still matter to the user.
        eeg = used or {at: scale for at, scale in scales.items() if may_be_eeg(channels[at])}
        events, event_notes = _events(source, channels)
        read = source.reader()
        opening = opening_digest(source, read, used)
        notes = (
            *source.notes,
            *_channel_notes(source, channels, list(used), options),
            *amplitude_notes(source, read, eeg),
            *event_notes,
        )
    per_frame = max(source.traces[index].per_frame for index in eeg or range(len(channels)))
    stored_s = sum(each.stop - each.first for each in source.stretches) / source.frame_rate_hz
    return Recording(
        path,
        source.files,
        channels,
        rate_hz=round(per_frame * source.frame_rate_hz, 9),
        duration_s=round(source.duration_s, 9),
        events=events,
        blocks=partial(blocks, path, source, used),
        excerpts=partial(excerpts, path, source, used),
        notes=notes,
        started_at=source.started_at,
        sd_uv=partial(standard_deviations, path, source, scales),
        gaps_s=round(source.duration_s - stored_s, 6),
        opening=opening,
    )


def reopening(path: Path, options: ReadOptions) -> dict[str, Any]:
    """A Recording's ways to its samples, in a form that holds nothing open and can be pickled."""
    return {
        "blocks": partial(_reopened, blocks, path, options),
        "excerpts": partial(_reopened, excerpts, path, options),
        "sd_uv": partial(_reopened, standard_deviations, path, options, only_used=False),
    }


def _reopened(
    use: Callable[[Path, Source, Scales], Result],
    path: Path,
    options: ReadOptions,
    *,
    only_used: bool = True,
) -> Result:
    with explaining_failures(path):
        source, _, scales, used = _opened(path, options)
    return use(path, source, used if only_used else scales)


def _opened(path: Path, options: ReadOptions) -> tuple[Source, tuple[Channel, ...], Scales, Scales]:
    """With the scales of every voltage, and those of the used channels."""
    with code_page(options.encoding) as page:
        source = open_source(path, options.rate_hz)
    source = replace(source, notes=(*source.notes, *page.notes(e.label for e in source.events)))
    require_within_limits(path, source)
    source = with_bids_metadata(path, source)
    channels = _channels(source.traces, options)
    scales = _scales(source.traces, channels, options)
    used = {index: scales[index] for index, channel in enumerate(channels) if channel.used}
    return source, channels, scales, used


def _channels(traces: Sequence[Trace], options: ReadOptions) -> tuple[Channel, ...]:
    faults = {}
    for index, trace in enumerate(traces):
        if trace.fault:
            faults[index] = trace.fault
        elif not (options.unit or is_unstated(trace.unit) or microvolts_per(trace.unit)):
            faults[index] = f'its unit "{trace.unit}" is not a voltage; give --unit if it is one'
    return identify_channels(
        [trace.label for trace in traces],
        kinds=[trace.kind for trace in traces],
        channel_map=options.channels,
        faults=faults,
        references=[trace.reference for trace in traces],
    )


def _scales(
    traces: Sequence[Trace], channels: Sequence[Channel], options: ReadOptions
) -> dict[int, float]:
    """Microvolts per stored unit, for each trace that is a voltage."""
    scales = {}
    for index, (trace, channel) in enumerate(zip(traces, channels, strict=True)):
        scale = microvolts_per(trace.unit)
        if may_be_eeg(channel) and options.unit:
            scale = overriding_scale(options.unit)
        elif may_be_eeg(channel) and is_unstated(trace.unit):
            scale = 1.0
        if scale and channel.left_out != TRIGGER:
            scales[index] = scale
    return scales


def _channel_notes(
    source: Source, channels: Sequence[Channel], used: Sequence[int], options: ReadOptions
) -> list[str]:
    notes = []
    if cap := numbering_of([channel.label for channel in channels]).cap:
        notes.append(
            f"The numbered channels are placed as on the {cap} cap. "
            "If another cap was used, name them in a channel map."
        )
    traces = [source.traces[index] for index in used]
    if not options.unit and any(is_unstated(trace.unit) for trace in traces):
        notes.append("The file states no unit, so µV is assumed. If that is wrong, give --unit.")
    rates_hz = sorted({trace.per_frame * source.frame_rate_hz for trace in traces})
    if len(rates_hz) > 1:
        slower = ", ".join(f"{rate_hz:g}" for rate_hz in rates_hz[:-1])
        notes.append(f"EEG channels at {slower} Hz are resampled to {rates_hz[-1]:g} Hz.")
    if gaps := len(source.stretches) - 1:
        notes.append(
            f"The signal breaks off {gaps:,} time{'s' * (gaps > 1)}; no window spans that."
        )
    return notes


def _events(source: Source, channels: Sequence[Channel]) -> tuple[tuple[Event, ...], list[str]]:
    events, notes = list(source.events), []
    for index, (trace, channel) in enumerate(zip(source.traces, channels, strict=True)):
        if channel.left_out == TRIGGER:
            found = trigger_events(source, index)
            if found is None:
                notes.append(f'"{trace.label}" holds a waveform, not codes, and gives no events.')
            events += found or []
    return tuple(sorted(events, key=lambda event: event.onset_s)), notes
