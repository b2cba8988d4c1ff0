"""The feature sets that a study can name."""

from nasion_edge.features.channel_set import ChannelSet
from nasion_edge.features.feature_set import FeatureSet
from nasion_protos.errors import InputError, suggest
from nasion_protos.study import Study

FEATURE_SETS: dict[str, type[FeatureSet]] = {
    "channel-set": ChannelSet,
}


def sets_of(study: Study) -> dict[str, type[FeatureSet]]:
    for name in study.features.sets:
        if name not in FEATURE_SETS:
            raise InputError(f'features.sets: "{name}" is unknown. {suggest(name, FEATURE_SETS)}')
    return {name: FEATURE_SETS[name] for name in study.features.sets}
