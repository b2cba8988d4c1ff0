"""The montages in which a reader can see some channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nasion_edge.channels.channel import Channel
from nasion_edge.inference.evidence import side_of
from nasion_edge.signal.channel_graph import ChannelGraph, on_scalp
from nasion_edge.signal.montage import average_rows
from nasion_protos.base.arrays import Floats
from nasion_protos.base.electrodes import positions

_LONGITUDINAL = (
    *("Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2"),
    *("Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2"),
    "Fz Cz Pz",
)
_TRANSVERSE = ("F7 Fp1 Fp2 F8", "F7 F3 Fz F4 F8", "T7 C3 Cz C4 T8", "P7 P3 Pz P4 P8", "P7 O1 O2 P8")
_FEWEST_TO_AVERAGE = 6
_FEWEST_PAIRS = 4
_TEMPORAL = 0.75  # of the way from the midline to an ear


@dataclass(frozen=True)
class Row:
    name: str
    side: str
    """Left, right or midline."""
    group: int
    """Rows of one group are drawn together."""
    weights: Floats
    """Over the recording's used channels."""


Montage = tuple[Row, ...]


def montages_of(channels: Sequence[Channel]) -> dict[str, Montage]:
    """The one to begin with comes first."""
    graph, identity = ChannelGraph(channels), np.eye(len(channels))
    recorded = [
        Row(channel.label, side_of(_own_electrodes(channel, channels)), 0, weights)
        for channel, weights in zip(channels, identity, strict=True)
    ]
    found = {
        "longitudinal bipolar": _chains(graph, _LONGITUDINAL),
        "transverse bipolar": _chains(graph, _TRANSVERSE),
        "average": _average(graph),
    }
    offered = {name: rows for name, rows in found.items() if len(rows) >= _FEWEST_PAIRS}
    offered["as recorded"] = tuple(recorded)
    is_usual = len(found["longitudinal bipolar"]) >= max(_FEWEST_PAIRS, min(8, len(channels) / 2))
    first = "longitudinal bipolar" if is_usual else "as recorded"
    return {first: offered[first]} | offered


def hemispheres(channels: Sequence[Channel]) -> dict[str, Montage]:
    """The rows of each side that has any, or else those of the midline."""
    montages = montages_of(channels)
    rows = next(iter(montages.values()))
    if rows is montages["as recorded"]:
        rows = montages.get("average", rows)  # a common reference would show on both sides
    sides = {side: tuple(row for row in rows if row.side == side) for side in ("left", "right")}
    return {side: own for side, own in sides.items() if own} or {"midline": rows}


def _chains(graph: ChannelGraph, chains: Sequence[str]) -> Montage:
    return tuple(
        Row("-".join(pair), side_of(pair), group, weights)
        for group, chain in enumerate(chains)
        for pair in pairwise(chain.split())
        if (weights := graph.difference(*pair)) is not None
    )


def _average(graph: ChannelGraph) -> Montage:
    against_average = average_rows(graph)
    if len(against_average) < _FEWEST_TO_AVERAGE:
        return ()
    rows = [
        Row(f"{name}-avg", side_of([name]), _chain_of(name), weights)
        for name, weights in against_average.items()
    ]
    return tuple(sorted(rows, key=lambda row: row.group))


def _chain_of(electrode: str) -> int:
    """In the order of the longitudinal chains, so that the sides can be compared."""
    if (side := side_of([electrode])) == "midline":
        return 4
    return 2 * (abs(float(positions()[electrode][0])) < _TEMPORAL) + (side == "right")


def _own_electrodes(channel: Channel, channels: Sequence[Channel]) -> list[str]:
    is_common = len(channels) > 2 and all(each.reference == channel.reference for each in channels)
    is_pair = on_scalp(channel.reference) and not is_common
    return [end for end in (channel.electrode, channel.reference if is_pair else None) if end]
