"""Reading a study, and checking it against the features, networks and strategies that exist."""

from collections.abc import Sequence
from pathlib import Path

from nasion_coordinator.aggregation.strategies import check_strategy
from nasion_edge.features.inputs import columns_of
from nasion_edge.features.sets import FEATURE_SETS
from nasion_models.checks import check_plan
from nasion_models.networks import NETWORKS
from nasion_protos.base.errors import InputError
from nasion_protos.study.file import read_study
from nasion_protos.study.plan import Plan
from nasion_protos.study.plugins import (
    FEATURE_SETS_GROUP,
    NETWORKS_GROUP,
    find_plugin,
    named_plugin,
    with_plugins,
)
from nasion_protos.study.presets import Settings
from nasion_protos.study.schema import Study


def load_study(
    source: str | Path,
    *,
    method: str | None = None,
    overrides: Sequence[str] = (),
    seed: int | None = None,
    defaults: Settings | None = None,
    usual_method: str | None = None,
) -> Study:
    study = read_study(
        source,
        method=method,
        overrides=overrides,
        seed=seed,
        defaults=defaults,
        usual_method=usual_method,
    )
    try:
        study = with_used_plugins(study)
        check_plan(plan_for(study))
        check_strategy(study.federation)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return study


def with_used_plugins(study: Study) -> Study:
    """With the packages that give its network and features. A built-in name always wins."""
    names = [(FEATURE_SETS_GROUP, name) for name in study.features.sets if name not in FEATURE_SETS]
    names += [(NETWORKS_GROUP, study.network.name)] * (study.network.name not in NETWORKS)
    return with_plugins(study, filter(None, (find_plugin(*each) for each in names)))


def try_plugins(study: Study) -> None:
    name = study.network.name
    if name not in NETWORKS and (plugin := named_plugin(study, NETWORKS_GROUP, name)):
        from nasion.simulation.plugin_trial import try_network  # loads torch

        try_network(plan_for(study), plugin)


def plan_for(study: Study) -> Plan:
    return Plan(study=study, columns=columns_of(study))
