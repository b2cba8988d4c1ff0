"""One small encoder for every channel, pooled over the channels present."""

from torch import Tensor, nn

from nasion_models.networks.channel_input import channel_input, input_width
from nasion_models.networks.pooling import Pooling
from nasion_protos.study.plan import Plan


class Encoder(nn.Module):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        network = plan.study.network
        self.width = network.width
        self.uses_positions = network.positions
        columns = input_width(plan)
        self.per_channel = nn.Sequential(
            nn.Linear(columns, self.width), nn.ReLU(), nn.Linear(self.width, self.width), nn.ReLU()
        )
        self.pooling = Pooling(self.width)
        self.pooled = nn.Sequential(
            nn.Dropout(network.dropout), nn.Linear(2 * self.width, self.width), nn.ReLU()
        )

    def channels(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        """(windows, channels, width)."""
        return self.per_channel(channel_input(values, self.uses_positions))

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        present = known["channels"].amax(dim=2, keepdim=True)
        return self.pooled(self.pooling(self.channels(values, known), present))
