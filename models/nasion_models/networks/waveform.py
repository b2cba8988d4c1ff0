"""HFMCA's encoder: one 1-D CNN for every channel's samples, pooled over the channels present."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from nasion_models.networks.pooling import Pooling
from nasion_protos.study.plan import POSITIONS, SAMPLES, Plan

_KERNEL, _POOL = 11, 4


class Encoder(nn.Module):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        network = plan.study.network
        filters = network.width
        self.width = 2 * filters
        sizes = [1, max(1, filters // 4), max(1, filters // 2), filters, filters]
        self.blocks = nn.Sequential(*(_block(before, after) for before, after in pairwise(sizes)))
        self.of_position = nn.Linear(3, filters, bias=False) if network.positions else None
        self.per_channel = nn.Sequential(nn.Linear(filters, filters), nn.ReLU())
        self.pooling = Pooling(filters)
        # Pretraining leaves the scale of the output free, and a linear probe needs a known one.
        self.output = nn.Sequential(nn.LayerNorm(self.width), nn.Dropout(network.dropout))

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        windows, channels, samples = values[SAMPLES].shape
        encoded = self.blocks(values[SAMPLES].reshape(-1, 1, 1, samples)).mean(dim=(2, 3))
        encoded = encoded.reshape(windows, channels, self.width // 2)
        if self.of_position is not None:
            encoded = encoded + self.of_position(values[POSITIONS])
        return self.output(self.pooling(self.per_channel(encoded), known[SAMPLES][..., :1]))


def _block(before: int, after: int) -> nn.Module:
    """No normalisation: amplitude against the person's baseline is the plainest sign there is."""
    convolution = nn.Conv2d(before, after, (1, _KERNEL), padding=(0, _KERNEL // 2))
    nn.init.kaiming_normal_(convolution.weight, nonlinearity="linear")
    # As an image of one row with its filters last, which a CPU runs 2.5 times as fast as Conv1d.
    convolution.weight.data = convolution.weight.data.to(memory_format=torch.channels_last)
    return nn.Sequential(convolution, nn.MaxPool2d((1, _POOL), ceil_mode=True), nn.ReLU())
