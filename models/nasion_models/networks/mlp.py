"""mixEEG's MLP: hidden layers of twice `network.width`, then of `network.width`."""

from torch import Tensor, nn

from nasion_protos.study.plan import Plan


class Encoder(nn.Module):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        network = plan.study.network
        self.width = network.width
        self.layers = nn.Sequential(
            nn.Linear(len(plan.columns["vector"]), 2 * self.width),
            nn.GELU(),
            nn.Dropout(network.dropout),
            nn.Linear(2 * self.width, self.width),
            nn.GELU(),
            nn.Dropout(network.dropout),
        )

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        return self.layers(values["vector"])
