"""The few features per channel that the channel-set method needs."""

from nasion_edge.features.arithmetic.moments import floored_log, line_length, mobility, moments
from nasion_edge.features.arithmetic.spectra import band_powers, bands_of
from nasion_edge.features.feature_set import FeatureSet, side_by_side
from nasion_edge.features.per_channel.entropy import spectral_entropy
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study


def log_line_length(batch: WindowBatch) -> Floats:
    """(windows, layout), float32: the logarithm of the mean absolute change per sample."""
    return floored_log(batch.shared(line_length)).astype("float32")


class ChannelSet(FeatureSet):
    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        powers = (f"log_power_{band}" for band in bands_of(study.signal))
        return (*powers, "log_line_length", "spectral_entropy", "log_mobility", "log_kurtosis")

    def compute(self, batch: WindowBatch) -> Floats:
        return side_by_side(
            floored_log(batch.shared(band_powers)),
            batch.shared(log_line_length),
            batch.shared(spectral_entropy),
            floored_log(mobility(batch)),
            floored_log(batch.shared(moments).kurtosis),
        )
