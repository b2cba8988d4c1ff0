"""Reading a study, and checking it against the features, networks and strategies that exist."""

from collections.abc import Sequence
from pathlib import Path

from nasion_coordinator.aggregation.strategies import check_strategy
from nasion_edge.features.inputs import columns_of
from nasion_models.checks import check_plan
from nasion_protos.base.errors import InputError
from nasion_protos.study.file import read_study
from nasion_protos.study.plan import Plan
from nasion_protos.study.presets import Settings
from nasion_protos.study.schema import Study


def load_study(
    source: str | Path,
    *,
    method: str | None = None,
    overrides: Sequence[str] = (),
    seed: int | None = None,
    defaults: Settings | None = None,
) -> Study:
    study = read_study(source, method=method, overrides=overrides, seed=seed, defaults=defaults)
    try:
        check_plan(plan_for(study))
        check_strategy(study.federation)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return study


def plan_for(study: Study) -> Plan:
    return Plan(study=study, columns=columns_of(study))
