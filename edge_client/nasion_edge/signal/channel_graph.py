"""Which voltage differences a set of channels determines."""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from nasion_edge.channels.channel import Channel
from nasion_protos.base.arrays import Floats
from nasion_protos.base.electrodes import EARS, positions


def on_scalp(name: str | None) -> bool:
    return name in positions() and name not in EARS


def front_to_back(names: Iterable[str]) -> list[str]:
    """Electrodes in one fixed order, so that the order of a file's channels never matters."""
    places = positions()
    return sorted(names, key=lambda name: (-round(places[name][1], 6), places[name][0]))


class ChannelGraph:
    """A graph whose nodes are electrodes and references, and whose edges are channels."""

    def __init__(self, channels: Sequence[Channel], without: frozenset[int] = frozenset()) -> None:
        self.width = len(channels)
        self._edges: dict[str, dict[str, tuple[int, float]]] = {}
        self._reached: dict[str, dict[str, Floats]] = {}
        for index, channel in enumerate(channels):
            if index in without or channel.electrode is None:
                continue
            electrode, reference = channel.electrode, channel.reference or ""
            self._edges.setdefault(electrode, {}).setdefault(reference, (index, 1.0))
            self._edges.setdefault(reference, {}).setdefault(electrode, (index, -1.0))
        self.electrodes = front_to_back(filter(on_scalp, self._edges))

    def difference(self, electrode: str, reference: str) -> Floats | None:
        """The weights over the channels that give electrode − reference, if any do."""
        return self._differences_from(electrode).get(reference)

    def groups(self) -> list[list[str]]:
        """The scalp electrodes that are connected with each other, largest group first."""
        groups: list[list[str]] = []
        for electrode in self.electrodes:
            if not any(electrode in group for group in groups):
                groups.append(front_to_back(filter(on_scalp, self._differences_from(electrode))))
        return sorted(groups, key=len, reverse=True)

    def against_average(self, group: Sequence[str]) -> Floats:
        """(group, channels): each electrode of a connected group minus the group's mean."""
        differences = self._differences_from(group[0])
        below_first = np.array([differences[electrode] for electrode in group])
        return below_first.mean(axis=0) - below_first

    def _differences_from(self, start: str) -> dict[str, Floats]:
        # Breadth first, so that each difference uses as few channels as it can.
        if start not in self._reached:
            reached: dict[str, Floats] = {start: np.zeros(self.width)}
            queue = deque([start])
            while queue:
                node = queue.popleft()
                for other, (index, sign) in sorted(self._edges.get(node, {}).items()):
                    if other not in reached:
                        reached[other] = reached[node].copy()
                        reached[other][index] += sign
                        queue.append(other)
            self._reached[start] = reached
        return self._reached[start]
