"""The `rhythm` set: whether activity is rhythmic and sustained, as a seizure's is."""

from functools import cache

import numpy as np

from nasion_edge.features.arithmetic.moments import TINY, floored_log, row_means
from nasion_edge.features.arithmetic.segments import tiles
from nasion_edge.features.arithmetic.spectra import frequencies_hz, power_spectra
from nasion_edge.features.feature_set import FeatureSet, side_by_side
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Signal, Study

_RHYTHMS_HZ = (2, 20)
_PARTS = 8


class Rhythm(FeatureSet):
    """A blink or a pop is loud in one of a window's eighths. A discharge is loud in all."""

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        signal = study.signal
        if signal.window_samples < 4 * _PARTS or len(frequencies_hz(signal)[_band(signal)]) < 3:
            raise InputError(
                'features.sets: "rhythm" looks for a peak between 2 and 20 Hz, in windows of 32 '
                "samples or more. Widen signal.band_hz, lengthen signal.window_s, or leave it out."
            )
        return ("log_peakiness", "least_log_variance", "least_log_line_length", "log_variance_sd")

    def compute(self, batch: WindowBatch) -> Floats:
        band = _band(batch.signal)
        # Weighting by frequency levels the 1/f background, so that only a rhythm makes a peak.
        hertz = frequencies_hz(batch.signal)[band].astype(np.float32)
        levelled = batch.shared(power_spectra)[..., band] * hertz
        peakiness = (levelled.max(axis=-1) + TINY) / (row_means(levelled) + TINY)

        eighths = tiles(batch, batch.signal.window_samples // _PARTS, _PARTS)
        samples = eighths.cut(batch.span)
        centred = samples - row_means(samples)[..., None]
        variances = floored_log(np.vecdot(centred, centred) / eighths.length)[eighths.members]
        lengths = floored_log(row_means(np.abs(np.diff(samples))))[eighths.members]
        return side_by_side(
            np.log(peakiness), variances.min(axis=0), lengths.min(axis=0), variances.std(axis=0)
        )


@cache
def _band(signal: Signal) -> slice:
    hertz = frequencies_hz(signal)
    low, high = max(_RHYTHMS_HZ[0], signal.band_hz[0]), min(_RHYTHMS_HZ[1], signal.band_hz[1])
    return slice(int(np.searchsorted(hertz, low)), int(np.searchsorted(hertz, high, "right")))
