"""The strategies that a study can name."""

from nasion_coordinator.aggregation.strategies.averaging import FedAvg
from nasion_coordinator.aggregation.strategies.fedadam import FedAdam
from nasion_coordinator.aggregation.strategies.robust import Median, TrimmedMean
from nasion_coordinator.aggregation.strategies.scaffold import Scaffold
from nasion_protos.base.errors import InputError, suggest
from nasion_protos.study.schema import Federation

STRATEGIES: dict[str, type[FedAvg]] = {
    "fedavg": FedAvg,
    "fedprox": FedAvg,  # its penalty is applied at the sites
    "fedbuff": FedAvg,  # it differs in when a round closes, and in what it takes
    "fedadam": FedAdam,
    "scaffold": Scaffold,
    "median": Median,
    "trimmed-mean": TrimmedMean,
}


def check_strategy(federation: Federation) -> None:
    name = federation.strategy
    if name not in STRATEGIES:
        raise InputError(f'federation.strategy: "{name}" is unknown. {suggest(name, STRATEGIES)}')
    if federation.is_buffered and federation.fraction < 1:
        raise InputError(
            '"fedbuff" takes whichever sites come first. Leave federation.fraction out.'
        )
    if federation.weighting == "size" and not STRATEGIES[name].weighs_sites:
        raise InputError(
            f'the strategy "{name}" gives each site one vote, whatever size it claims. '
            'Set federation.weighting = "equal".'
        )
