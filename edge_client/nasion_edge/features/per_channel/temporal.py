"""The `temporal` set: the shape of each channel's waveform."""

import numpy as np

from nasion_edge.features.arithmetic.moments import (
    complexity,
    extremes,
    floored_log,
    line_length,
    mobility,
    moments,
)
from nasion_edge.features.feature_set import FeatureSet, side_by_side
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study


def temporal_features(batch: WindowBatch) -> Floats:
    """(windows, layout, columns), in the order of `Temporal.columns`."""
    shape, peaks = batch.shared(moments), batch.shared(extremes)
    is_upward = peaks.highest - shape.mean >= shape.mean - peaks.lowest
    return side_by_side(
        shape.mean,
        floored_log(shape.variance),
        shape.skewness,
        floored_log(shape.kurtosis),
        floored_log(peaks.highest - peaks.lowest),
        np.where(is_upward, peaks.highest_at, peaks.lowest_at) / batch.signal.rate_hz,
        floored_log(batch.shared(line_length)),
        floored_log(mobility(batch)),
        floored_log(complexity(batch)),
    )


class Temporal(FeatureSet):
    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return (
            "mean",
            "log_variance",
            "skewness",
            "log_kurtosis",
            "log_peak_to_peak",
            "peak_latency_s",
            "log_line_length",
            "log_mobility",
            "log_complexity",
        )

    def compute(self, batch: WindowBatch) -> Floats:
        return batch.shared(temporal_features).copy()
