"""One small encoder for every channel, pooled over the channels present."""

import torch
from torch import Tensor, nn

from nasion_protos.plan import POSITIONS, Plan


class Encoder(nn.Module):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        network = plan.study.network
        self.width = network.width
        self.uses_positions = network.positions
        columns = len(plan.columns["channels"]) + 3 * network.positions
        self.per_channel = nn.Sequential(
            nn.Linear(columns, self.width), nn.ReLU(), nn.Linear(self.width, self.width), nn.ReLU()
        )
        # A bias would cancel in the softmax, and Adam would amplify its rounding noise.
        self.attention = nn.Linear(self.width, 1, bias=False)
        self.pooled = nn.Sequential(
            nn.Dropout(network.dropout), nn.Linear(2 * self.width, self.width), nn.ReLU()
        )

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        features = values["channels"]
        if self.uses_positions:
            features = torch.cat([features, values[POSITIONS]], dim=2)
        present = known["channels"].amax(dim=2, keepdim=True)
        encoded = self.per_channel(features)
        attention = torch.softmax(self.attention(encoded) + (present - 1) * 1e4, dim=1)
        attended = (attention * present * encoded).sum(dim=1)
        mean = (present * encoded).sum(dim=1) / present.sum(dim=1).clamp(min=1)
        return self.pooled(torch.cat([attended, mean], dim=1))
