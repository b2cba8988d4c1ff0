"""mixEEG's CNN, over the grid of derivations by bands."""

import torch
from torch import Tensor, nn

from nasion_protos.study.plan import Plan

_FILTERS = 16
_FEWEST_BANDS = 5  # what two unpadded 3 × 3 kernels need


class Encoder(nn.Module):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        columns = plan.columns["vector"]
        rows = len({name.partition("@")[2] for name in columns})
        self.grid = (rows, len(columns) // rows)
        self.width = _FILTERS * (rows - 10)
        self.layers = nn.Sequential(
            nn.ZeroPad2d((0, _FEWEST_BANDS - self.grid[1], 0, 0)),
            nn.Conv2d(2, _FILTERS, (3, 3)),
            nn.GELU(),
            nn.Conv2d(_FILTERS, _FILTERS, (3, 3)),
            nn.GELU(),
            nn.Conv2d(_FILTERS, _FILTERS, (7, 1)),
            nn.GELU(),
            nn.Flatten(),
            nn.Dropout(plan.study.network.dropout),
        )

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        """The mask is a second plane of the image."""
        planes = torch.stack([values["vector"], 1 - known["vector"]], dim=1)
        return self.layers(planes.unflatten(2, self.grid))
