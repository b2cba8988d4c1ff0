"""The feature sets that a study can name."""

from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.per_channel.channel_set import ChannelSet
from nasion_edge.features.per_channel.discharge import Discharge
from nasion_edge.features.per_channel.entropy import DifferentialEntropy, Entropy
from nasion_edge.features.per_channel.entropy_grid import EntropyGrid
from nasion_edge.features.per_channel.frequency import Frequency, TimeFrequency
from nasion_edge.features.per_channel.rhythm import Rhythm
from nasion_edge.features.per_channel.temporal import Temporal
from nasion_edge.features.plugin_set import plugin_set
from nasion_edge.features.spatial.distances import AffineDistance, LogEuclideanDistance
from nasion_edge.features.spatial.pairs import (
    Covariance,
    LogCovariance,
    MutualInformation,
    RiemannAdjacency,
    SpearmanAdjacency,
)
from nasion_edge.features.spatial.stream_a import StreamA
from nasion_edge.features.spatial.stream_b import StreamB
from nasion_edge.features.spatial.tangent import Tangent
from nasion_edge.features.waveform.samples import Samples
from nasion_edge.features.waveform.trials import Trial, Whitened
from nasion_protos.base.errors import InputError, suggest
from nasion_protos.study.plugins import FEATURE_SETS_GROUP, lacking, named_plugin, plugin_names
from nasion_protos.study.schema import Study

FEATURE_SETS: dict[str, type[FeatureSet]] = {
    "channel-set": ChannelSet,
    "rhythm": Rhythm,
    "discharge": Discharge,
    "temporal": Temporal,
    "frequency": Frequency,
    "time-frequency": TimeFrequency,
    "entropy": Entropy,
    "differential-entropy": DifferentialEntropy,
    "mutual-information": MutualInformation,
    "covariance": Covariance,
    "log-covariance": LogCovariance,
    "riemann-adjacency": RiemannAdjacency,
    "spearman-adjacency": SpearmanAdjacency,
    "affine-distance": AffineDistance,
    "log-euclidean-distance": LogEuclideanDistance,
    "tangent": Tangent,
    "stream-a": StreamA,
    "stream-b": StreamB,
    "entropy-grid": EntropyGrid,
    "samples": Samples,
    "trial": Trial,
    "whitened": Whitened,
}


def sets_of(study: Study) -> dict[str, type[FeatureSet]]:
    return {
        name: FEATURE_SETS.get(name) or _from_plugin(study, name) for name in study.features.sets
    }


def _from_plugin(study: Study, name: str) -> type[FeatureSet]:
    if plugin := named_plugin(study, FEATURE_SETS_GROUP, name):
        if lack := lacking(plugin.package, study.plugins[plugin.package]):
            raise InputError(f'features.sets: for "{name}", {lack}. Install that version.')
        return plugin_set(plugin)
    if lacks := [lack for each in study.plugins.items() if (lack := lacking(*each))]:
        raise InputError(f'features.sets: for "{name}", {"; ".join(lacks)}. Install that version.')
    known = [*FEATURE_SETS, *plugin_names(FEATURE_SETS_GROUP)]
    raise InputError(f'features.sets: "{name}" is unknown. {suggest(name, known)}')
