"""The `frequency` and `time-frequency` sets: where the power lies, and how it moves."""

import numpy as np

from nasion_edge.features.arithmetic.moments import floored_log
from nasion_edge.features.arithmetic.spectra import (
    SEGMENT_S,
    band_powers,
    frequencies_hz,
    in_bands,
    measurable_bands,
    pass_band,
    power_spectra,
    require_spectrum,
    segment_spectra,
    spectral_shares,
    welch_segments,
)
from nasion_edge.features.feature_set import FeatureSet, side_by_side
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

_EDGE_SHARE = 0.95
_TWO_SEGMENTS_S = 1.5 * SEGMENT_S


def frequency_features(batch: WindowBatch) -> Floats:
    """(windows, layout, columns), in the order of `Frequency.columns`."""
    inside = pass_band(batch.signal)
    hertz = frequencies_hz(batch.signal)[inside].astype(np.float32)
    shares = batch.shared(spectral_shares)
    return side_by_side(
        floored_log(batch.shared(band_powers)),
        floored_log(batch.shared(power_spectra)[..., inside].max(axis=-1)),
        hertz[shares.argmax(axis=-1)],
        np.vecdot(shares, hertz),
        hertz[(shares.cumsum(axis=-1) >= _EDGE_SHARE).argmax(axis=-1)],
    )


class Frequency(FeatureSet):
    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        require_spectrum(study.signal)
        powers = (f"log_power_{band}" for band in measurable_bands(study.signal))
        return (*powers, "log_peak_density", "peak_hz", "centroid_hz", "edge_hz")

    def compute(self, batch: WindowBatch) -> Floats:
        return batch.shared(frequency_features).copy()


class TimeFrequency(FeatureSet):
    """Band powers from one of Welch's segments to the next, so that no second FFT is needed."""

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        if study.signal.window_s < _TWO_SEGMENTS_S:
            raise InputError(
                f'features.sets: "time-frequency" compares spectra within a window, which '
                f"{study.signal.window_s:g} s is too short for. "
                f"Set signal.window_s to {_TWO_SEGMENTS_S:g} or more."
            )
        bands = measurable_bands(study.signal)
        return tuple(f"log_power_{kind}_{band}" for kind in ("change", "sd") for band in bands)

    def compute(self, batch: WindowBatch) -> Floats:
        powers = floored_log(in_bands(batch.shared(segment_spectra), batch.signal))
        course = powers[welch_segments(batch).members]
        return side_by_side(course[-1] - course[0], course.std(axis=0))
