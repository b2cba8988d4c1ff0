"""From any number of channels or regions to one vector."""

import torch
from torch import Tensor, nn


class Pooling(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        # A bias would cancel in the softmax, and Adam would amplify its rounding noise.
        self.attention = nn.Linear(width, 1, bias=False)

    def forward(self, encoded: Tensor, present: Tensor) -> Tensor:
        """(windows, rows, width) and (windows, rows, 1) -> (windows, 2 × width).

        The mean weighted by attention, then the plain mean, over the rows present.
        """
        attention = torch.softmax(self.attention(encoded) + (present - 1) * 1e4, dim=1)
        attended = (attention * present * encoded).sum(dim=1)
        mean = (present * encoded).sum(dim=1) / present.sum(dim=1).clamp(min=1)
        return torch.cat([attended, mean], dim=1)
