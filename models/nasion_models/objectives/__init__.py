"""What a network can learn without labels. Importing this table does not import torch.

Each module has an `Objective(plan, width)`: a torch module that holds the layers which only
pretraining needs, and whose `loss(classifier, inputs, rng)` takes (samples, 1, ...) arrays.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ObjectiveEntry:
    module: str
    networks: tuple[str, ...]
    """Those that it can pretrain."""


OBJECTIVES = {
    "hfmca": ObjectiveEntry("hfmca", networks=("waveform",)),
    "masked-features": ObjectiveEntry("masked_features", networks=("graph-lstm", "channel-set")),
}
