"""Caps whose electrodes are numbered and not named: BioSemi's A1 … H32 and EGI's E1 … E256."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from nasion_edge.channels.label_grammar import bare, pair_in
from nasion_protos.base.electrodes import EARS, TEN_TWENTY, electrode_named, positions

_NUMBERED = re.compile(r"([a-z]) ?(\d{1,3})(?![\da-z])")
_BANK = 32
_BIOSEMI_EQUATOR_DEGREES = 92  # where its coordinates put Fpz, T7, Oz and T8
_NEAR_DEGREES = 9  # about 1.4 cm

_EGI_ELECTRODES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 C4 T8 P7 P3 Pz P4 P8 O1 Oz O2"
_EGI_NUMBERS = {
    32: (1, 2, 11, 3, 17, 4, 12, 13, 5, 6, 14, 15, 7, 19, 8, 16, 9, 20, 10),
    64: (10, 5, 18, 12, 6, 60, 58, 24, 20, 50, 52, 30, 28, 34, 42, 44, 35, 37, 39),
    128: (22, 9, 33, 24, 11, 124, 122, 45, 36, 104, 108, 58, 52, 62, 92, 96, 70, 75, 83),
    256: (37, 18, 47, 36, 21, 224, 2, 69, 59, 183, 202, 96, 87, 101, 153, 170, 116, 126, 150),
}
_EGI_VERTEX = ("vref", "vertex reference", "cz")


@dataclass(frozen=True)
class Numbering:
    cap: str | None
    """None if the labels are numbers of no cap that is known."""
    electrodes: Mapping[int, str | None]
    """For the place of each numbered label, the electrode that it stands for."""


def numbering_of(labels: Sequence[str]) -> Numbering:
    """Only a complete set of numbers tells the cap. Any other set is placed nowhere."""
    texts = list(map(bare, labels))
    names = {
        index: f"{found[1].upper()}{int(found[2])}"
        for index, text in enumerate(texts)
        if (found := _NUMBERED.match(text))
    }
    numbering = _egi(texts, names) or _banks(texts, names)
    # In A1-A2 the reference is a number too, and the pair is not one electrode.
    if any(re.search(r"\d\W+[a-z]\d", texts[index]) for index in numbering.electrodes):
        return Numbering(None, dict.fromkeys(numbering.electrodes))
    return numbering


def _egi(texts: Sequence[str], names: Mapping[int, str]) -> Numbering | None:
    own = {index: name for index, name in names.items() if name[0] == "E"}
    numbers = {int(name[1:]) for name in own.values()}
    vertex = [index for index, text in enumerate(texts) if text in _EGI_VERTEX]
    others = (pair_in(text) for at, text in enumerate(texts) if at not in vertex)
    if any(pair and pair[0] not in EARS for pair in others):
        return None
    for size, equivalents in _EGI_NUMBERS.items():
        # Small sets of E1, E2 … are often plain counting. EGI's have the vertex as one more.
        telling = size > 64 or vertex or size + 1 in numbers
        if telling and numbers - {size + 1} == set(range(1, size + 1)):
            places = dict(zip(equivalents, _EGI_ELECTRODES.split(), strict=True)) | {size + 1: "Cz"}
            electrodes = {index: places.get(int(name[1:])) for index, name in own.items()}
            return Numbering(f"EGI HydroCel {size}", electrodes | dict.fromkeys(vertex, "Cz"))
    return None


def _banks(texts: Sequence[str], names: Mapping[int, str]) -> Numbering:
    strays = Counter(
        name[0]
        for name in set(names.values())
        # Some 10-10 caps go on to F11, P12 and the like.
        if not electrode_named(name) and not re.fullmatch(r"[FPT]1[12]", name)
    )
    banks = {letter for letter, count in strays.items() if count > 1}
    any_named = any(pair_in(text) for index, text in enumerate(texts) if index not in names)
    if not any_named and banks & set("ABCD"):
        banks = {name[0] for name in names.values()}
    own = {index: name for index, name in names.items() if name[0] in banks}
    present = {name for name in own.values() if name[0] <= "H"}
    size = len(present)
    if not any_named and size in (32, 64, 128, 160, 256) and present == set(_bank_names(size)):
        places = _biosemi_electrodes(size)
        electrodes = {index: places.get(name) for index, name in own.items() if name in present}
        return Numbering(f"BioSemi {size}", electrodes)
    return Numbering(None, {index: None for index in own if pair_in(texts[index])})


def _bank_names(size: int) -> list[str]:
    return [f"{'ABCDEFGH'[index // _BANK]}{index % _BANK + 1}" for index in range(size)]


@cache
def _biosemi_electrodes(size: int) -> dict[str, str]:
    from mne.channels import make_standard_montage

    places = make_standard_montage(f"biosemi{size}").get_positions()["ch_pos"]
    if size <= 64:  # these caps have 10-10 positions, which MNE lists in the order of the wires
        return dict(zip(_bank_names(size), places, strict=True))
    x, y, z = np.array(list(places.values())).T
    polar = np.arctan2(np.hypot(x, y), z) * 90 / _BIOSEMI_EQUATOR_DEGREES
    turn = np.arctan2(y, x)
    points = np.c_[np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar)]
    names = list(places)
    electrodes: dict[str, str] = {}
    # The 10-20 electrodes choose first, since the standard montages are made of them.
    for wanted in (TEN_TWENTY, [e for e in positions() if e not in (*TEN_TWENTY, *EARS)]):
        closeness = points @ np.array([positions()[electrode] for electrode in wanted]).T
        near = np.argwhere(closeness > np.cos(np.radians(_NEAR_DEGREES))).tolist()
        for wire, place in sorted(near, key=lambda at: -round(closeness[at[0], at[1]], 6)):
            if names[wire] not in electrodes and wanted[place] not in electrodes.values():
                electrodes[names[wire]] = wanted[place]
    return electrodes
