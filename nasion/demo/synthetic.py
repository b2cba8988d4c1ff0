"""Synthetic EEG: sources under a spherical scalp, seen through an amplifier.

The seed draws a person and an amplifier. Blinks, muscle, drowsy theta and alpha can each be
larger or more rhythmic than an early seizure, so no single threshold separates the classes.
It is made for demonstrations and tests, and says nothing of how a model does on patients.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nasion_protos.base.arrays import Floats
from nasion_protos.base.electrodes import TEN_TWENTY, electrode_named, positions
from nasion_protos.base.errors import InputError

_SEIZURE_FOCI = ("T7", "T8", "F7", "F8", "P7", "P8", "C3", "C4", "F3", "F4")
_MUSCLES = ("T7", "T8", "F7", "F8", "Fp1", "Fp2")

Artefact = Literal["movement", "chewing", "loose electrode"]
Disturbance = tuple[Artefact, float, float]
"""An artefact as loud and as long as a seizure, with its onset and duration in seconds."""


@dataclass(frozen=True)
class _Source:
    place: Floats
    spread: float
    """The angle, in radians, at which it has fallen to 60%."""
    wave_uv: Floats
    start: int = 0


def synthesize(
    labels: Sequence[str],
    rate_hz: float,
    duration_s: float,
    *,
    seizures: Sequence[tuple[float, float]] = (),
    disturbances: Sequence[Disturbance] = (),
    seed: int,
) -> Floats:
    """(channels, samples) in µV, for labels such as "C3" or "C3-P3".

    `seizures` are (onset_s, duration_s). They and `disturbances` leave the rest as it is, and with
    one seed "C3-P3" is "C3" minus "P3", whichever other labels are asked for.
    """
    pairs = [[_electrode(name) for name in label.split("-", 1)] for label in labels]
    electrodes = sorted({name for pair in pairs for name in pair})
    places = np.array([positions()[name] for name in electrodes])
    count = round(duration_s * rate_hz)
    person, fits, amplifier, mishaps = np.random.default_rng(seed).spawn(4)

    scalp = np.zeros((len(electrodes), count))
    for sources in [
        _background(person, rate_hz, count),
        _artefacts(person, rate_hz, count),
        _seizures(fits, rate_hz, seizures),
        _disturbances(mishaps, rate_hz, disturbances),
    ]:
        for source in sources:
            angles = np.arccos(np.clip(places @ source.place, -1, 1))
            weights = np.exp(-0.5 * (angles / source.spread) ** 2)
            part = scalp[:, source.start : source.start + len(source.wave_uv)]
            part += np.outer(weights, source.wave_uv[: part.shape[1]])

    measured = dict(zip(electrodes, _amplified(amplifier, scalp, electrodes, rate_hz), strict=True))
    return np.array([measured[first] - sum(measured[r] for r in rest) for first, *rest in pairs])


def _electrode(name: str) -> str:
    electrode = electrode_named(name)
    if electrode is None:
        raise InputError(f'"{name}" is not an electrode. Use labels such as "C3" or "C3-P3".')
    return electrode


def _near(rng: np.random.Generator, electrode: str) -> Floats:
    place = positions()[electrode] + rng.normal(0, 0.1, 3)
    return place / np.linalg.norm(place)


def _noise(rng: np.random.Generator, gains: Floats, count: int) -> Floats:
    """Noise of unit variance whose amplitude spectrum follows `gains`."""
    wave = np.fft.irfft(np.fft.rfft(rng.standard_normal(count)) * gains, count)
    return wave / (wave.std() or 1.0)


def _band(rng: np.random.Generator, rate_hz: float, count: int, hz: float, width: float) -> Floats:
    hertz = np.fft.rfftfreq(count, 1 / rate_hz)
    return _noise(rng, np.exp(-0.5 * ((hertz - hz) / width) ** 2), count)


def _background(rng: np.random.Generator, rate_hz: float, count: int) -> Iterator[_Source]:
    """1/f activity everywhere, alpha that waxes and wanes behind, and a little beta in front."""
    hertz = np.fft.rfftfreq(count, 1 / rate_hz)
    size_uv, slope, alpha_hz = rng.uniform(8, 15), rng.uniform(0.7, 1.0), rng.uniform(8.5, 11.5)
    pink = (hertz > 0.3) / (1 + hertz) ** slope
    for electrode in (*TEN_TWENTY, "FT9", "FT10", "TP9", "TP10"):
        yield _Source(_near(rng, electrode), 0.45, size_uv * _noise(rng, pink, count))
    alpha_uv = rng.uniform(10, 25) * (1 + np.tanh(_band(rng, rate_hz, count, 0, 0.08))) / 1.4
    for electrode, share in [("O1", 1.0), ("O2", 1.0), ("Pz", 0.6), ("C3", 0.3), ("C4", 0.3)]:
        wave = share * alpha_uv * _band(rng, rate_hz, count, alpha_hz, 0.6)
        yield _Source(_near(rng, electrode), 0.55, wave)
    for electrode in ("F3", "F4"):
        wave = rng.uniform(1, 4) * _band(rng, rate_hz, count, 20, 3)
        yield _Source(_near(rng, electrode), 0.6, wave)


def _artefacts(rng: np.random.Generator, rate_hz: float, count: int) -> Iterator[_Source]:
    """Blinks, bursts of muscle, and short runs of drowsy theta."""

    def starts(per_minute: float) -> list[int]:
        return rng.integers(count, size=rng.poisson(per_minute * count / rate_hz / 60)).tolist()

    def swell(shortest_s: float, longest_s: float) -> Floats:
        return np.hanning(max(4, round(rng.uniform(shortest_s, longest_s) * rate_hz)))

    for start in starts(rng.uniform(6, 18)):
        blink = rng.uniform(90, 220) * swell(0.35, 0.6) ** 2
        yield _Source(positions()["NFpz"], 0.5, blink, start)
    for start in starts(rng.uniform(1, 4)):
        envelope: Floats = rng.uniform(15, 45) * np.sqrt(swell(0.6, 3))
        for electrode in rng.choice(_MUSCLES, 2):
            wave = envelope * _band(rng, rate_hz, len(envelope), 45, 16)
            yield _Source(_near(rng, electrode), 0.3, wave, start)
    for start in starts(rng.uniform(0.5, 2)):
        envelope = rng.uniform(15, 35) * swell(1.5, 3.5)
        wave = envelope * _band(rng, rate_hz, len(envelope), rng.uniform(4.5, 7), 0.6)
        yield _Source(_near(rng, "Fz"), 0.7, wave, start)


def _disturbances(
    rng: np.random.Generator, rate_hz: float, disturbances: Sequence[Disturbance]
) -> Iterator[_Source]:
    for kind, onset_s, duration_s in disturbances:
        count, start = max(4, round(duration_s * rate_hz)), round(onset_s * rate_hz)
        envelope = np.minimum(1, 10 * np.hanning(count))
        if kind == "movement":  # every cable sways, each in its own way
            envelope *= np.exp(0.5 * _band(rng, rate_hz, count, 0, 0.5))
            for electrode in TEN_TWENTY:
                sway = 70 * _band(rng, rate_hz, count, 0, 1.5) + 15 * _band(
                    rng, rate_hz, count, 35, 15
                )
                yield _Source(positions()[electrode], 0.25, envelope * sway, start)
        elif kind == "chewing":
            bites = np.sin(np.pi * rng.uniform(1.1, 1.6) * np.arange(count) / rate_hz) ** 6
            for electrode in ("T7", "T8", "F7", "F8"):
                muscle = 150 * bites * _band(rng, rate_hz, count, 40, 16)
                yield _Source(_near(rng, electrode), 0.3, envelope * muscle, start)
        else:
            pops = rng.normal(0, 200, count) * (rng.random(count) < 1.5 / rate_hz)
            wave = np.convolve(pops, np.exp(-5 * np.arange(round(rate_hz)) / rate_hz))[:count]
            yield _Source(positions()["T7"], 0.05, envelope * wave, start)


def _seizures(
    rng: np.random.Generator, rate_hz: float, seizures: Sequence[tuple[float, float]]
) -> Iterator[_Source]:
    """A focal rhythm that grows, slows, sharpens into spike-and-wave, and spreads."""
    focus = _near(rng, rng.choice(_SEIZURE_FOCI))
    for onset_s, duration_s in seizures:
        count, start = max(4, round(duration_s * rate_hz)), round(onset_s * rate_hz)
        progress = np.linspace(0, 1, count)
        first_hz, last_hz = rng.uniform(5.5, 8), rng.uniform(2.2, 3.2)
        hertz = first_hz * (last_hz / first_hz) ** progress
        hertz *= 1 + 0.05 * _band(rng, rate_hz, count, 0, 1.0)
        phase = 2 * np.pi * np.cumsum(hertz) / rate_hz
        envelope = rng.uniform(110, 190) * np.interp(progress, [0, 0.2, 0.95, 1], [0.2, 0.8, 1, 0])
        envelope *= 1 + 0.15 * _band(rng, rate_hz, count, 0, 1.5)
        yield _Source(focus, 0.5, envelope * _discharge(phase, progress), start)
        for electrode in ("F3", "F4", "T7", "T8", "P3", "P4", "Cz"):
            place = _near(rng, electrode)
            angle = np.arccos(np.clip(place @ focus, -1, 1))
            reached = np.clip((progress - 0.08 * angle) / 0.2, 0, 1)
            wave = envelope * reached * _discharge(phase - 1.2 * angle, progress)
            yield _Source(place, 0.45, rng.uniform(0.4, 0.8) * wave, start)


def _discharge(phase: Floats, progress: Floats) -> Floats:
    spikes = np.exp(8 * (np.cos(phase) - 1)) - 0.14  # less its mean
    return 0.7 * np.sin(phase) - (0.3 + 1.3 * progress) * spikes


def _amplified(
    rng: np.random.Generator, scalp: Floats, electrodes: Sequence[str], rate_hz: float
) -> Iterator[Floats]:
    """Each electrode with the amplifier's gain, and its own contact noise, hum and offset."""
    gain, noise_uv, mains_hz = rng.uniform(0.75, 1.35), rng.uniform(1, 2.5), rng.choice([50, 60])
    hum = np.sin(2 * np.pi * mains_hz * np.arange(scalp.shape[1]) / rate_hz)
    hum *= 2 * mains_hz < rate_hz
    amplifier_seed = int(rng.integers(2**32))
    for electrode, row in zip(electrodes, scalp, strict=True):
        own = np.random.default_rng([amplifier_seed, *electrode.encode()])
        contact = own.uniform(0, 3) * hum + own.normal(0, 8)
        yield gain * row + contact + noise_uv * own.standard_normal(len(row))
