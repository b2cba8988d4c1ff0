"""One matrix from a site's channels to a model's.

A layout is the tuple of the model's channel names: electrodes ("C3") or pairs ("C3-P3").
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nasion_edge.channels.channel import Channel
from nasion_edge.signal.channel_graph import ChannelGraph, front_to_back, on_scalp
from nasion_edge.signal.splines import interpolation
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.base.electrodes import EARS, TEN_TWENTY, positions
from nasion_protos.study.schema import Signal

Layout = tuple[str, ...]

_CHAINS = (
    "Fp1 F7 T7 P7 O1",
    "Fp1 F3 C3 P3 O1",
    "Fz Cz Pz",
    "Fp2 F4 C4 P4 O2",
    "Fp2 F8 T8 P8 O2",
)
LONGITUDINAL: Layout = tuple("-".join(p) for chain in _CHAINS for p in pairwise(chain.split()))


@dataclass(frozen=True)
class Coverage:
    """How much of a study's montage some channels give."""

    present: Layout
    absent: Layout
    estimated: Layout
    extra: Layout


def choose_layout(signal: Signal, channels: Sequence[Channel]) -> Layout:
    """The study's own channels if it fixes them, and otherwise all that these channels give."""
    graph = ChannelGraph(channels)
    if signal.channels:
        return signal.channels
    if signal.montage == "interpolate":
        return TEN_TWENTY
    if signal.montage == "native":
        return tuple(_native_rows(channels, frozenset()))
    if signal.reference == "average":
        return tuple(average_rows(graph))
    standard = [name for name in LONGITUDINAL if graph.difference(*name.split("-")) is not None]
    return (*standard, *_neighbour_pairs(graph, standard), *_ear_pairs(graph))


def mixing(
    signal: Signal,
    layout: Layout,
    channels: Sequence[Channel],
    without: frozenset[int] = frozenset(),
) -> tuple[Floats, Bools]:
    """The (layout, channels) matrix that avoids the channels `without`, and which rows exist."""
    graph = ChannelGraph(channels, without)
    rows: dict[str, Floats | None]
    if signal.montage == "interpolate":
        field = interpolation(graph, layout)
        rows = {} if field is None else dict(zip(layout, field, strict=True))
    elif signal.montage == "native":
        native = _native_rows(channels, without)
        # A fixed electrode that was only recorded in a pair is stood in for by that pair.
        standing_in = {name.split("-")[0]: row for name, row in reversed(native.items())}
        rows = {**(standing_in if signal.channels else {}), **native}
    elif signal.reference == "average":
        rows = {**average_rows(graph)}
    else:
        rows = {name: graph.difference(*name.split("-")) for name in layout}
    found = [rows.get(name) for name in layout]
    matrix = np.array([np.zeros(len(channels)) if row is None else row for row in found])
    present = np.array([row is not None for row in found], dtype=bool)
    return matrix.reshape(len(layout), len(channels)), present


def layout_positions(layout: Layout) -> Floats:
    """(layout, 3): each electrode's place, or the point on the scalp between a pair."""
    places = positions()
    sums = np.array([sum(places[part] for part in name.split("-")) for name in layout])
    sums[np.linalg.norm(sums, axis=1) < 1e-6] = places["Cz"]  # opposite electrodes
    return (sums / np.linalg.norm(sums, axis=1, keepdims=True)).astype(np.float32)


def coverage(signal: Signal, channels: Sequence[Channel]) -> Coverage:
    channels = [channel for channel in channels if channel.used]
    layout = choose_layout(signal, channels)
    given = [n for n, has in zip(layout, mixing(signal, layout, channels)[1], strict=True) if has]
    bipolar = signal.montage == "derive" and signal.reference == "bipolar"
    wanted = signal.channels or (LONGITUDINAL if bipolar else TEN_TWENTY)
    if signal.montage == "native" and not signal.channels:
        wanted = layout
    measured = ChannelGraph(channels).electrodes if signal.montage == "interpolate" else given
    return Coverage(
        present=tuple(name for name in wanted if name in given and name in measured),
        absent=tuple(name for name in wanted if name not in given),
        estimated=tuple(name for name in given if name not in measured),
        extra=tuple(name for name in given if name not in wanted),
    )


def _neighbour_pairs(graph: ChannelGraph, standard: Sequence[str]) -> list[str]:
    places = positions()
    taken = {electrode for name in standard for electrode in name.split("-")}
    pairs = []
    for group in graph.groups():
        for electrode in group:
            others = [other for other in group if other != electrode]
            if electrode not in taken and others:
                nearest = max(others, key=lambda o: round(float(places[o] @ places[electrode]), 6))
                pairs.append("-".join(front_to_back([electrode, nearest])))
    return list(dict.fromkeys(pairs))


def _ear_pairs(graph: ChannelGraph) -> list[str]:
    """For the electrodes that are connected to an ear or mastoid alone, as in sleep's C3-A2."""
    pairs = []
    for electrode, *others in graph.groups():
        paths = {ear: graph.difference(electrode, ear) for ear in sorted(EARS)}
        lengths = {ear: np.count_nonzero(path) for ear, path in paths.items() if path is not None}
        if lengths and not others:
            pairs.append(f"{electrode}-{min(lengths, key=lengths.__getitem__)}")
    return pairs


def average_rows(graph: ChannelGraph) -> dict[str, Floats]:
    # Separate chains have no common average, so the largest must hold most of the head.
    group = next(iter(graph.groups()), [])
    if len(group) < 2 or 2 * len(group) <= len(graph.electrodes):
        return {}
    return dict(zip(group, graph.against_average(group), strict=True))


def _native_rows(channels: Sequence[Channel], without: frozenset[int]) -> dict[str, Floats]:
    rows: dict[str, Floats] = {}
    for index, channel in enumerate(channels):
        ends = [end for end in (channel.electrode, channel.reference) if end and on_scalp(end)]
        if ends and index not in without:
            ordered = front_to_back(ends)
            if len(channels) > 2 and all(c.reference == channel.reference for c in channels):
                ordered = ends[:1]  # a scalp electrode that serves as the common reference
            row = np.zeros(len(channels))
            row[index] = 1 if ordered[0] == channel.electrode else -1
            rows.setdefault("-".join(ordered), row)
    rank = {name: place for place, name in enumerate(front_to_back(positions()))}
    return dict(sorted(rows.items(), key=lambda item: [rank[e] for e in item[0].split("-")]))
