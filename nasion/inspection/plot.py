"""A page of traces beside the electrodes on a head, to see that a file is read rightly."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nasion.console import printable
from nasion.report.head_plot import draw_head
from nasion_edge.recordings.recording import Recording
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import replacing

_PAGE_S = 10.0
_MOST_POINTS = 5000
_MOST_EVENTS = 30
_FORMATS = ("png", "svg", "pdf")


def plot_recording(recording: Recording, out: Path | None, *, start_s: float = 0.0) -> Path:
    """Write the picture to `out`, a file or a folder, and return its path."""
    out = out or Path()
    if out.is_dir() or not out.suffix:
        out /= f"{recording.path.stem}.png"
    if (form := out.suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"--out {out}: a picture's name ends in .png, .svg or .pdf. Use one.")
    if not 0 <= start_s < recording.duration_s:
        raise InputError(f"--start {start_s:g}: give seconds from 0 to {recording.duration_s:g}.")
    figure = page_of(recording, start_s)
    with replacing(out) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a label in another script
        figure.savefig(file, format=form, dpi=110)
    return out


def page_of(recording: Recording, start_s: float) -> Figure:
    height = float(np.clip(1.5 + 0.22 * len(recording.used_channels), 5, 30))
    figure = Figure(figsize=(14, height), layout="constrained")
    traces, head = figure.subplots(1, 2, width_ratios=[2.4, 1])
    stop_s = min(start_s + _PAGE_S, recording.duration_s)
    traces.set(xlim=(start_s, stop_s), xlabel="seconds", yticks=[])
    traces.spines[["top", "right"]].set_visible(False)
    caption = "no channel has a known electrode"
    if recording.used_channels:
        caption = _draw_traces(traces, recording, start_s, stop_s)
    _draw_events(traces, recording, start_s, stop_s)
    traces.set_title(f"{printable(recording.path.name)}: {caption}", loc="left", parse_math=False)
    draw_head(head, recording.channels)
    head.set_anchor("N")
    return figure


def _draw_traces(ax: Axes, recording: Recording, start_s: float, stop_s: float) -> str:
    channels = recording.used_channels
    times_s, samples = _excerpt(recording, start_s, stop_s)
    spacing_uv = _round_spacing(samples)
    for row, trace in enumerate(samples):
        ax.plot(times_s, trace / spacing_uv - row, color="#222222", linewidth=0.5)
    names = [
        printable(c.label) + f" → {c.electrode}" * (str(c.electrode).lower() not in c.label.lower())
        for c in channels
    ]
    ax.set_yticks(-np.arange(len(channels)), names, fontsize=8, parse_math=False)
    ax.set_ylim(-len(channels), 1.5)
    return f"unfiltered, positive up, {spacing_uv:g} µV between rows"


def _excerpt(recording: Recording, start_s: float, stop_s: float) -> tuple[Floats, Floats]:
    """Times, and (channels, times) about each channel's median. A gap is NaN, so it stays blank."""
    stride = max(1, int((stop_s - start_s) * recording.rate_hz // _MOST_POINTS))
    times_s = np.arange(start_s, stop_s, stride / recording.rate_hz)
    samples = np.full((len(recording.used_channels), len(times_s)), np.nan)
    for block in recording.blocks():
        if block.start_s >= stop_s:
            break
        places = np.floor((times_s - block.start_s) * recording.rate_hz + 0.5).astype(np.int64)
        inside = (places >= 0) & (places < block.samples.shape[1])
        samples[:, inside] = block.samples[:, places[inside]]
    for trace in samples:
        finite = np.isfinite(trace)
        trace -= np.median(trace[finite]) if finite.any() else 0
        trace[~finite] = np.nan
    return times_s, samples


def _round_spacing(samples: Floats) -> float:
    """1, 2 or 5 times a power of ten, wide enough for a typical channel."""
    spreads = [np.nanstd(trace) for trace in samples if np.isfinite(trace).any()]
    wanted = 4 * float(np.median([spread for spread in spreads if spread > 0] or [25]))
    decade = 10.0 ** np.floor(np.log10(wanted))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= wanted)


def _draw_events(ax: Axes, recording: Recording, start_s: float, stop_s: float) -> None:
    shown = (e for e in recording.events if start_s - e.duration_s <= e.onset_s < stop_s)
    for index, event in zip(range(_MOST_EVENTS), shown, strict=False):
        ax.axvspan(event.onset_s, event.onset_s + event.duration_s, color="#c2571a", alpha=0.08)
        ax.axvline(event.onset_s, color="#c2571a", linewidth=0.8)
        ax.annotate(
            printable(event.label)[:30],
            (max(event.onset_s, start_s), 1),
            xycoords=ax.get_xaxis_transform(),
            xytext=(3, -10 - 10 * (index % 2)),
            textcoords="offset points",
            color="#a04512",
            fontsize=8,
            parse_math=False,
        ).set_in_layout(False)
