"""The demo's three hospitals and its bedside patient. None of them exists."""

from dataclasses import dataclass
from pathlib import Path

import edfio

from nasion.demo.synthetic import Artefact, Disturbance, synthesize

Seizure = tuple[float, float]
"""Its onset and duration, in seconds."""


@dataclass(frozen=True)
class Amplifier:
    place: str
    montage: str
    labels: tuple[str, ...]
    rate_hz: int

    def __str__(self) -> str:
        return f"{len(self.labels)} channels at {self.rate_hz} Hz, {self.montage}"


@dataclass(frozen=True)
class Patient:
    amplifier: Amplifier
    seed: int
    duration_s: int
    seizures: tuple[Seizure, ...]
    disturbances: tuple[Disturbance, ...] = ()

    @property
    def subject(self) -> str:
        return f"p{self.seed:02}"

    def write_edf(self, path: Path) -> None:
        labels, rate_hz = self.amplifier.labels, self.amplifier.rate_hz
        rows = synthesize(
            labels,
            rate_hz,
            self.duration_s,
            seizures=self.seizures,
            disturbances=self.disturbances,
            seed=self.seed,
        )
        signals = [
            edfio.EdfSignal(row.astype(float), rate_hz, label=label, physical_dimension="uV")
            for label, row in zip(labels, rows, strict=True)
        ]
        events = [edfio.EdfAnnotation(*seizure, "seizure") for seizure in self.seizures]
        path.parent.mkdir(exist_ok=True)
        edfio.Edf(signals, annotations=events).write(path)


def _amplifier(place: str, montage: str, rate_hz: int, labels: str) -> Amplifier:
    return Amplifier(place, montage, tuple(labels.split()), rate_hz)


SITES = (
    _amplifier(
        "north",
        "10-20 with the old names",
        256,
        "Fp1 Fp2 F7 F3 Fz F4 F8 T3 C3 Cz C4 T4 T5 P3 Pz P4 T6 O1 O2",
    ),
    _amplifier(
        "south",
        "bipolar temporal chains",
        200,
        "Fp1-F7 F7-T7 T7-P7 P7-O1 Fp2-F8 F8-T8 T8-P8 P8-O2",
    ),
    _amplifier(
        "east",
        "each against Cz",
        500,
        "Fp1-Cz Fp2-Cz F3-Cz F4-Cz C3-Cz C4-Cz P3-Cz P4-Cz O1-Cz O2-Cz",
    ),
)

_IN_TRAINING: tuple[Artefact, ...] = ("movement", "chewing")
PATIENTS = tuple(
    Patient(
        amplifier,
        10 * site + number,
        240,
        ((70 + 10 * number, 35), (170 + 5 * site, 30)),
        ((kind, 30, 12),),
    )
    for site, amplifier in enumerate(SITES, start=1)
    for number, kind in enumerate(_IN_TRAINING, start=1)
)

BEDSIDE = Patient(
    _amplifier("bedside", "a headband", 250, "Fp1 Fp2 F7 F8 T7 T8"),
    seed=41,
    duration_s=140,
    seizures=((95, 30),),
    disturbances=(("movement", 26, 12), ("chewing", 46, 14), ("loose electrode", 68, 14)),
)
