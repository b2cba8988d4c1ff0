"""The `samples` set: the waveform itself, for networks that learn their own features."""

import numpy as np

from nasion_edge.features.arithmetic.moments import floored_log, moments
from nasion_edge.features.baseline import BASELINES
from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.per_channel.channel_set import log_line_length
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study

_USUAL_SD_UV = 20.0


class Samples(FeatureSet):
    """asinh(x / s), where s is the channel's SD at baseline, or 20 µV if there is no baseline.

    asinh is linear near 0 and logarithmic far from it, so an artefact cannot swamp a network.
    """

    axis = "samples"
    relative = False

    def __init__(self, study: Study, layout: Layout) -> None:
        super().__init__(study, layout)
        kind = BASELINES.get(study.features.baseline)
        self._baseline = kind(study, len(layout), 1) if kind else None

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return ("scaled",)

    def compute(self, batch: WindowBatch) -> Floats:
        if self._baseline is None:
            return np.arcsinh(batch.windows / np.float32(_USUAL_SD_UV))
        absent = np.where(batch.present, np.float32(0), np.float32(np.nan))
        log_sd = floored_log(batch.shared(moments).variance).astype(np.float32) / 2 + absent
        activity = batch.shared(log_line_length) + absent
        usual = log_sd[..., None] - self._baseline.subtract(log_sd[..., None], activity)
        return np.arcsinh(batch.windows * np.exp(-usual))

    def end_calibration(self) -> None:
        if self._baseline:
            self._baseline.end_calibration()
