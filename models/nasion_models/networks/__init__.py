"""The networks that a study can name. Importing this table does not import torch."""

from dataclasses import dataclass

from nasion_protos.study.plan import SAMPLES
from nasion_protos.study.schema import Study


@dataclass(frozen=True)
class NetworkEntry:
    module: str
    """A module of this package whose `Encoder` is the network."""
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


def windows_in_sequence(study: Study) -> int:
    """How many windows in a row make one training sample."""
    entry = NETWORKS[study.network.name]
    return study.training.sequence if entry.remembers and not entry.is_sandwich else 1
