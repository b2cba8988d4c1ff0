"""Units of voltage, and whether an amplitude can be EEG."""

import math
import re

import numpy as np

from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

_MICROVOLTS = {"V": 1e6, "mV": 1e3, "µV": 1.0, "nV": 1e-3}
# After µ and its stand-ins come its bytes in UTF-8, Shift JIS and DOS, read as Latin-1.
_PREFIXES = {"V": "", "mV": "m|milli", "µV": "u|μ|micro|mikro|mc|âμ|î1⁄4|\x83ê|æ", "nV": "n|nano"}
_UNSTATED = {"", "n/a", "na", "none", "unknown", "?", "-"}

_TYPICAL_UV = 20.0
_LIKELY_UV = (2.0, 300.0)
_PLAUSIBLE_UV = (0.3, 1500.0)


def microvolts_per(unit: str) -> float | None:
    """How many microvolts one of this unit is, or None if it is not a voltage.

    A converter's step is a unit too, as in "0.0223uV".
    """
    factor, text = 1.0, folded(unit)
    if found := re.fullmatch(r"([0-9]*\.?[0-9]+(?:e[+-]?[0-9]+)?) ?([^0-9].*)", text[:40]):
        factor, text = float(found[1]), found[2]
    text = text.strip("\0 ()[]").rstrip(".")
    for name, prefix in _PREFIXES.items():
        if re.fullmatch(f"({prefix})[ -]?v(olts?)?", text) and 1e-9 <= factor <= 1e9:
            return factor * _MICROVOLTS[name]
    return None


def is_unstated(unit: str) -> bool:
    return folded(unit) in _UNSTATED


def overriding_scale(unit: str) -> float:
    """Microvolts per unit, for a unit that the user gave."""
    scale = microvolts_per(unit)
    if scale is None:
        raise InputError(
            f'The unit "{unit}" is not a voltage. Choose from: V, mV, uV, nV. For a converter\'s '
            "counts, give its step, as in 0.0223uV."
        )
    return scale


def implausible_amplitude(samples: Floats, rate_hz: float, *, read_as: float = 1.0) -> str | None:
    """A sentence with the likely unit if (channels, samples) in µV cannot be EEG, else None.

    `read_as` is the microvolts per stored unit that gave these samples.
    """
    amplitude = _typical_sd(samples, rate_hz)
    if amplitude is None or _PLAUSIBLE_UV[0] <= amplitude <= _PLAUSIBLE_UV[1]:
        return None
    size = "small" if amplitude < _PLAUSIBLE_UV[0] else "large"
    finding = f"The typical amplitude is {amplitude:.3g} µV, too {size} for EEG."
    as_unit = {name: amplitude * scale / read_as for name, scale in _MICROVOLTS.items()}
    likely = min(as_unit, key=lambda name: abs(math.log(as_unit[name] / _TYPICAL_UV)))
    if not _LIKELY_UV[0] <= as_unit[likely] <= _LIKELY_UV[1]:
        return f"{finding} No unit (--unit) explains it: check the electrodes and the calibration."
    typed = likely.replace("µ", "u")
    return (
        f"{finding} The values are probably in {likely}: if so, give --unit {typed}, "
        f'or set unit = "{typed}" under [recordings].'
    )


def _typical_sd(samples: Floats, rate_hz: float) -> float | None:
    """The median over channels and seconds, so that offsets, drift and artefacts do not count."""
    length = min(samples.shape[1], max(round(rate_hz), 8))
    if length < 8:
        return None
    seconds = samples[:, : samples.shape[1] // length * length].reshape(-1, length)
    seconds = seconds[(np.abs(seconds) < 1e100).all(axis=1)].astype(np.float64)
    seconds = seconds[np.ptp(seconds, axis=1) > 0]
    if not len(seconds):
        return None
    ramp = np.arange(length) - (length - 1) / 2
    level = seconds - np.outer(seconds @ ramp / (ramp @ ramp), ramp)
    return float(np.median(level.std(axis=1))) or None
