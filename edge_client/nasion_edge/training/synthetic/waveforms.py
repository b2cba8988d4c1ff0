"""One channel of made-up EEG: background, ictal discharges, and what is mistaken for them.

A few patients show few of the shapes that a seizure can have, and a seizure-free site shows none.
The ranges here are wide on purpose. No recording went into them.
"""

import math

import numpy as np

from nasion_protos.base.arrays import Floats

_MOST_HZ = 40.0


class Waveforms:
    """Each method draws a new waveform. Events are in units of the background's SD."""

    def __init__(self, duration_s: float, rate_hz: int, rng: np.random.Generator) -> None:
        self._rng, self._rate_hz = rng, rate_hz
        self._times_s = np.arange(round(duration_s * rate_hz)) / rate_hz
        hertz = np.fft.rfftfreq(len(self._times_s), 1 / rate_hz)
        self._hz = hertz[hertz <= _MOST_HZ]

    def background(self) -> Floats:
        """With an SD of about 1: a 1/f slope, often a rhythm, and a little muscle."""
        uniform = self._rng.uniform
        wave = self._noise((self._hz > 0.4) / (self._hz + uniform(0.3, 3)) ** uniform(0.7, 1.7))
        if self._happens(0.6):
            rhythm = self._narrow_band(uniform(6, 12), uniform(0.3, 1.2))
            wave += self.between(0.2, 1.5) * rhythm * self._swelling(0.4, 0.2)
        wave += self.between(0.03, 0.5) * self._muscle() * self._swelling(0.6, 0.2)
        return wave / wave.std() * self._swelling(uniform(0.05, 0.3), 0.15)

    def seizure(self, start_s: float, end_s: float) -> Floats:
        """A rhythm or a run of spikes and waves, which builds up, lasts, and mostly slows."""
        uniform = self._rng.uniform
        progress = np.clip((self._times_s - start_s) / (end_s - start_s), 0, 1)
        is_spike_wave = self._happens(0.45)
        first_hz = self.between(1.5, 4.5) if is_spike_wave else self.between(2.5, 14)
        slows = self._happens(0.8) or first_hz > 6
        last_hz = max(1.1, first_hz * (uniform(0.35, 0.9) if slows else uniform(1.2, 1.8)))
        hertz = first_hz * (last_hz / first_hz) ** progress
        hertz *= self._swelling(uniform(0.02, 0.12), first_hz / 3)
        phase = 2 * np.pi * np.cumsum(hertz) / self._rate_hz
        wave = np.sin(phase)
        for harmonic in (2, 3, 4):
            wave += uniform(0, 1 / harmonic) * np.sin(harmonic * phase + uniform(0, 2 * np.pi))
        if is_spike_wave or self._happens(0.3):
            wave += self._spikes(phase, hertz)
        wave *= self._swelling(uniform(0.1, 0.35), 0.7) / wave.std()
        wave += uniform(0.1, 0.6) * self._noise(
            (self._hz > 0.8) / (self._hz + 2) ** uniform(0.5, 1.5)
        )
        if self._happens(0.3):
            wave += self.between(0.2, 1.2) * self._muscle() * self._swelling(0.4, 0.5)
        rise_s = uniform(0.5, min(10, (end_s - start_s) / 3))
        growth = np.exp(uniform(-0.2, 0.7) * progress)
        return wave * self._during(start_s, end_s, rise_s) * growth * self.between(1.5, 7)

    def artefact(self, start_s: float, end_s: float) -> Floats:
        """One artefact, two at once, or a change of state that leaves the EEG louder."""
        luck = self._rng.random()
        if luck < 0.15:
            gate = self._during(start_s, end_s, self.between(0.2, 8))
            return self.background() * gate * self.between(1, 8)
        wave = self._one_artefact(start_s, end_s)
        if luck > 0.7:
            wave += self._one_artefact(self._rng.uniform(start_s, end_s), end_s)
        return wave

    def interference(self, start_s: float, end_s: float) -> Floats:
        """A device's tone, or aliased mains, in a loose electrode. Its pitch never moves."""
        uniform = self._rng.uniform
        tone = np.sin(2 * np.pi * self.between(8, 26) * self._times_s)
        tone *= self._swelling(uniform(0.02, 0.4), 0.2) * self.between(1, 15)
        tone *= self._during(start_s, end_s, self.between(0.1, 3))
        return tone + self._happens(0.5) * self._one_artefact(uniform(start_s, end_s), end_s)

    def between(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self._rng.uniform(math.log(low), math.log(high)))

    def _one_artefact(self, start_s: float, end_s: float) -> Floats:
        uniform, kind = self._rng.uniform, self._rng.integers(6)
        if kind == 0:  # alpha on closing the eyes: rhythmic, but it does not evolve
            alpha = self._narrow_band(uniform(8, 12.5), uniform(0.2, 0.7))
            return alpha * self._during(start_s, end_s, 1) * self.between(0.7, 3)
        bursts = self._swelling(uniform(0.2, 1.1), self.between(0.2, 2))
        bursts /= np.sqrt(np.mean(bursts**2))
        muscle = bursts * self._muscle(uniform(12, 30), uniform(0.5, 2))
        if kind == 1:
            wave: Floats = muscle
        elif kind == 2:
            wave = self._electrode_pops()
        elif kind == 3:  # chewing
            cycles = np.cumsum(uniform(0.9, 1.8) * self._swelling(0.1, 0.5)) / self._rate_hz
            wave = np.maximum(np.sin(2 * np.pi * cycles), 0) ** 2 * (2 * muscle + uniform(0, 1))
        else:  # movement, with or without muscle
            slope = 1 + (self._hz / self.between(0.5, 4)) ** uniform(1.2, 3)
            wave = bursts * self._noise((self._hz > 0.3) / slope)
            wave += (kind == 5) * self.between(0.2, 2) * muscle
        return wave * self._during(start_s, end_s, self.between(0.1, 3)) * self.between(1, 15)

    def _spikes(self, phase: Floats, hertz: Floats) -> Floats:
        """One to three in each cycle."""
        rng = self._rng
        in_cycle = (phase + rng.uniform(0, 2 * np.pi)) % (2 * np.pi) - np.pi
        widths = in_cycle / (2 * np.pi * hertz * rng.uniform(0.01, 0.03))
        spikes: Floats = np.zeros(len(phase))
        for number in range(rng.choice([1, 1, 2, 3])):
            squared = np.minimum((widths - 4 * number) ** 2, 100) / 2
            spikes += (1 - squared) * np.exp(-squared) * self._swelling(0.25, 2)
        return rng.choice([-1, 1]) * rng.uniform(0.8, 3) * spikes

    def _electrode_pops(self) -> Floats:
        steps, count = np.zeros(len(self._times_s)), round(self._times_s[-1] * self.between(0.2, 2))
        sizes = self._rng.standard_normal(count) + self._rng.choice([0, 2])
        steps[self._rng.integers(len(steps), size=count)] = sizes
        decay = np.exp(-self._times_s[: 2 * self._rate_hz] / self.between(0.02, 0.5))
        pops = np.convolve(steps, decay)[: len(steps)]
        return pops / pops.std()

    def _muscle(self, full_hz: float = 25.0, slope: float = 1.0) -> Floats:
        return self._noise(np.minimum(self._hz / full_hz, 1) ** slope)

    def _narrow_band(self, centre_hz: float, width_hz: float) -> Floats:
        return self._noise(np.exp(-np.minimum(((self._hz - centre_hz) / width_hz) ** 2 / 2, 50)))

    def _swelling(self, depth: float, speed_hz: float) -> Floats:
        """A factor that wanders around 1."""
        slow = self._hz[self._hz < 3 * speed_hz]
        return np.exp(depth * self._noise(np.exp(-((slow / speed_hz) ** 2)) * (slow > 0)))

    def _noise(self, amplitudes: Floats) -> Floats:
        """With these amplitudes from 0 Hz upward, and an SD of 1."""
        spectrum = amplitudes * self._rng.standard_normal(2 * len(amplitudes)).view(np.complex128)
        noise = np.fft.irfft(spectrum, len(self._times_s))
        return noise / noise.std()

    def _during(self, start_s: float, end_s: float, rise_s: float) -> Floats:
        rising = np.clip((self._times_s - start_s) / rise_s, 0, 1)
        return rising * np.clip(2 * (end_s - self._times_s), 0, 1)

    def _happens(self, chance: float) -> bool:
        return self._rng.random() < chance
