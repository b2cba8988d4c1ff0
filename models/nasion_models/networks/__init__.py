"""The networks that a study can name. Importing this table does not import torch."""

from dataclasses import dataclass

from nasion_protos.study.plan import SAMPLES
from nasion_protos.study.schema import Study


@dataclass(frozen=True)
class NetworkEntry:
    module: str
    """The module, of this package unless it has dots, whose `Encoder` is the network."""
    needs: str
    """The input, or the one feature set, that it cannot do without."""
    also_reads: tuple[str, ...] = ()
    unscaled: tuple[str, ...] = ()
    """The inputs that it takes in their own units."""
    remembers: bool = False
    """Whether the module also has a `Memory`."""
    ranks_by_head: bool = False
    """Whether the encoder is also given the head, to choose among the channels."""
    is_sandwich: bool = False
    """Whether the encoder is a site's own, with a slot per channel, and the memory a `Middle`."""
    shortest_window: int = 1
    """In samples."""


NETWORKS = {
    "channel-set": NetworkEntry("channel_set", needs="channels"),
    "top-channels": NetworkEntry("top_channels", needs="channels", ranks_by_head=True),
    "linear": NetworkEntry("linear", needs="vector"),
    "montagefl": NetworkEntry("montagefl", needs="vector"),
    "mlp": NetworkEntry("mlp", needs="vector"),
    "cnn": NetworkEntry("cnn", needs="entropy-grid"),
    "waveform": NetworkEntry("waveform", needs=SAMPLES),
    "graph-lstm": NetworkEntry(
        "graph_lstm",
        needs="channels",
        also_reads=("pairs", "affine-distance", "log-euclidean-distance"),
        unscaled=("pairs", "vector"),
        remembers=True,
    ),
    **{
        name: NetworkEntry(
            name,
            needs=SAMPLES,
            unscaled=(SAMPLES,),
            remembers=True,
            is_sandwich=True,
            shortest_window=samples,
        )
        for name, samples in [("shallow", 99), ("inception", 32)]
    },
}


PLUGIN = NetworkEntry("nasion_models.plugins.encoder", needs="channels", also_reads=(SAMPLES,))


def network_entry(study: Study) -> NetworkEntry:
    return NETWORKS.get(study.network.name, PLUGIN)


def has_fixed_width(study: Study) -> bool:
    """Whether the network may count on the number of channels, as a plug-in that is told them."""
    return network_entry(study) is PLUGIN and bool(study.signal.channels)


def windows_in_sequence(study: Study) -> int:
    """How many windows in a row make one training sample."""
    entry = network_entry(study)
    return study.training.sequence if entry.remembers and not entry.is_sandwich else 1
