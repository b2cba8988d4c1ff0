"""MontageFL's Stream A: each region's mean, SD and maximum of the per-channel features."""

import numpy as np

from nasion_edge.features.feature_set import side_by_side
from nasion_edge.features.per_channel.entropy import spectral_entropy
from nasion_edge.features.per_channel.frequency import Frequency, frequency_features
from nasion_edge.features.per_channel.temporal import Temporal, temporal_features
from nasion_edge.features.spatial.regions import RegionalSet
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.study.schema import Study


class StreamA(RegionalSet):
    @classmethod
    def features(cls, study: Study) -> tuple[str, ...]:
        names = (*Temporal.columns(study), *Frequency.columns(study), "spectral_entropy")
        return tuple(f"{summary}_of_{name}" for summary in ("mean", "sd", "max") for name in names)

    def of_region(self, batch: WindowBatch, inside: Bools) -> Floats:
        values = batch.shared(_per_channel)[inside]
        sd = values.std(axis=0) if len(values) > 1 else np.full_like(values[0], np.nan)
        return np.hstack([values.mean(axis=0), sd, values.max(axis=0)])


def _per_channel(batch: WindowBatch) -> Floats:
    """(layout, windows, features)."""
    parts = temporal_features, frequency_features, spectral_entropy
    return side_by_side(*map(batch.shared, parts)).swapaxes(0, 1)
