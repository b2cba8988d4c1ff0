"""Where the electrodes of the 10-05 system lie on a spherical head.

x points to the right ear, y to the nasion and z to the vertex. Fpz, T7, Oz and T8 lie on the
equator, so 10% of the way from nasion to inion is 22.5 degrees.
"""

import math
from functools import cache

import numpy as np

from nasion_protos.base.arrays import Floats

TEN_TWENTY = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz"),
    *("C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
)
EARS = ("A1", "A2", "M1", "M2")
"""References with a place on the head, but no brain signal of their own to offer."""

_ROWS = (
    *("AFp", "AF", "AFF", "F", "FFC", "FC", "FCC", "C"),
    *("CCP", "CP", "CPP", "P", "PPO", "PO", "POO"),
)
_FIVE_PERCENT = 11.25


def _point(from_vertex: float, leftward: float) -> Floats:
    polar, azimuth = math.radians(from_vertex), math.radians(leftward)
    radius = math.sin(polar)
    return np.array([-radius * math.sin(azimuth), radius * math.cos(azimuth), math.cos(polar)])


def _mirrored(point: Floats) -> Floats:
    return point * np.array([-1.0, 1.0, 1.0])


def _along_row(middle: Floats, left: Floats, share: float) -> Floats:
    """A point on the circle through a row's middle and both its ends."""
    normal = np.cross(left - middle, _mirrored(left) - middle)
    normal /= np.linalg.norm(normal)
    centre = normal * (normal @ middle)
    start, end = middle - centre, left - centre
    angle = math.acos(start @ end / (start @ start))
    swept = math.sin((1 - share) * angle) * start + math.sin(share * angle) * end
    return centre + swept / math.sin(angle)


@cache
def positions() -> dict[str, Floats]:
    """Every electrode's canonical name, and its place as a unit vector."""
    places: dict[str, Floats] = {}

    def add_pair(row: str, odd: int, suffix: str, left: Floats) -> None:
        places[f"{row}{odd}{suffix}"] = left
        places[f"{row}{odd + 1}{suffix}"] = _mirrored(left)

    for index, row in enumerate(_ROWS, start=1):
        middle = _point(90 - index * _FIVE_PERCENT, 0)
        azimuth = 18 + 9 * index
        places[f"{row}z"] = middle
        for column in range(1, 11):
            if column <= 8:
                left = _along_row(middle, _point(90, azimuth), column / 8)
            else:
                left = _point(90 + (column - 8) * _FIVE_PERCENT, azimuth)
            name = row.replace("C", "T") if column >= 7 else row
            add_pair(name, column - 1 + column % 2, "h" * (column % 2), left)
    for below, (front, back) in enumerate([("Fp", "O"), ("NFp", "OI"), ("N", "I")]):
        polar = 90 + below * _FIVE_PERCENT
        for row, midline, turn in [(front, 0, 9), (back, 180, -9)]:
            places[f"{row}z"] = _point(polar, midline)
            add_pair(row, 1, "h", _point(polar, midline + turn))
            add_pair(row, 1, "", _point(polar, midline + 2 * turn))
    add_pair("A", 1, "", _point(128, 92))
    add_pair("M", 1, "", _point(122, 110))
    return places


OLD_NAMES = {
    "T3": "T7",
    "T4": "T8",
    "T5": "P7",
    "T6": "P8",
    "T1": "FT9",
    "T2": "FT10",
    "O9": "I1",
    "O10": "I2",
}


@cache
def _by_folded_name() -> dict[str, str]:
    names = {name: name for name in positions()} | OLD_NAMES
    return {spelling.casefold(): name for spelling, name in names.items()}


def electrode_named(name: str) -> str | None:
    """The canonical name for an old or new electrode name in any letter case."""
    return _by_folded_name().get(name.strip().casefold())
