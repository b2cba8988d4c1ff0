"""The networks that a study can name. Importing this table does not import torch."""

from dataclasses import dataclass

from nasion_protos.errors import InputError, suggest
from nasion_protos.plan import Plan


@dataclass(frozen=True)
class NetworkEntry:
    module: str
    """A module of this package whose `Encoder` is the network."""
    reads: str
    """The input that all the study's feature sets must belong to."""


NETWORKS = {
    "channel-set": NetworkEntry("channel_set", reads="channels"),
    "linear": NetworkEntry("linear", reads="vector"),
    "montagefl": NetworkEntry("montagefl", reads="vector"),
}


def check_network(plan: Plan) -> None:
    name = plan.study.network.name
    if name not in NETWORKS:
        raise InputError(f'network.name: "{name}" is unknown. {suggest(name, NETWORKS)}')
    for axis, columns in plan.columns.items():
        if axis != NETWORKS[name].reads:
            raise InputError(
                f'the network "{name}" reads "{NETWORKS[name].reads}" features, but the set '
                f'"{columns[0].split("/")[0]}" gives "{axis}" features. '
                "Change features.sets or network.name."
            )
