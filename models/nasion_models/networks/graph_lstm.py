"""Graph convolutions over the channels, then an LSTM that forgets when the covariance jumps."""

import torch
from torch import Tensor, nn

from nasion_models.networks.channel_input import channel_input, input_width
from nasion_models.networks.pooling import Pooling
from nasion_protos.study.plan import Plan

_ATTENDED_STEPS = 4


class Encoder(nn.Module):
    """Gives one column more than `width`: d² per channel from the window before, for `Memory`."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        network = plan.study.network
        self.width = network.width
        self.uses_positions = network.positions
        distances = enumerate(plan.columns.get("vector", ()))
        self.distances = [n for n, name in distances if name.endswith("/squared_per_channel")]
        self.mixing = nn.Parameter(torch.zeros(max(1, len(plan.columns.get("pairs", ())))))
        columns = input_width(plan)
        self.first = _Convolution(columns, self.width)
        self.second = _Convolution(self.width, self.width)
        self.pooling = Pooling(self.width)
        self.pooled = nn.Sequential(
            nn.Dropout(network.dropout), nn.Linear(2 * self.width, self.width), nn.ReLU()
        )

    def channels(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        """(windows, channels, width)."""
        features = channel_input(values, self.uses_positions)
        graph = None
        if "pairs" in values:
            graph = combined_graph(values["pairs"], torch.softmax(self.mixing, dim=0))
        return self.second(self.first(features, graph), graph)

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        present = known["channels"].amax(dim=2, keepdim=True)
        pooled = self.pooled(self.pooling(self.channels(values, known), present))
        distance = torch.zeros_like(pooled[:, :1])
        for column in self.distances:
            distance = distance + values["vector"][:, column : column + 1] / len(self.distances)
        return torch.cat([pooled, distance], dim=1)


def combined_graph(adjacencies: Tensor, shares: Tensor) -> Tensor:
    """(windows, channels, channels, kinds) -> D^-½ (A + I) D^-½, where A = Σ share |adjacency|."""
    edges = (adjacencies.abs() * shares).sum(dim=3) + torch.eye(adjacencies.shape[1])
    scale = edges.sum(dim=2, keepdim=True).rsqrt()
    return scale * edges * scale.transpose(1, 2)


def memory_weight(squared_distance: Tensor, log_sigma: Tensor) -> Tensor:
    """exp(−d²/σ²)."""
    return torch.exp(-squared_distance * torch.exp(-2 * log_sigma))


class _Convolution(nn.Module):
    """A channel also has weights for itself: a dense graph would blur a focal seizure away."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.own = nn.Linear(before, after)
        self.neighbours = nn.Linear(before, after, bias=False)

    def forward(self, nodes: Tensor, graph: Tensor | None) -> Tensor:
        passed = self.neighbours(nodes)
        return torch.relu(self.own(nodes) + (passed if graph is None else graph @ passed))


class Memory(nn.Module):
    """The state is the LSTM's cell, then its last outputs, newest first, each with a flag."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.width = plan.study.network.width
        self.state_width = self.width + (_ATTENDED_STEPS - 1) * (self.width + 1)
        self.log_sigma = nn.Parameter(torch.zeros(1))
        self.gates = nn.Linear(2 * self.width, 4 * self.width)
        self.attention = nn.Linear(self.width, 1, bias=False)
        self.of_age = nn.Parameter(torch.linspace(0, -1.5, _ATTENDED_STEPS)[:, None])

    def forward(self, encoded: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        width = self.width
        cell, past = state[:, :width], state[:, width:]
        kept = memory_weight(encoded[:, width:], self.log_sigma) * past[:, :width]
        gates = self.gates(torch.cat([encoded[:, :width], kept], dim=1))
        admit, retain, emit = torch.sigmoid(gates[:, : 3 * width]).split(width, dim=1)
        cell = retain * cell + admit * torch.tanh(gates[:, 3 * width :])
        recent = torch.cat([emit * torch.tanh(cell), torch.ones_like(cell[:, :1]), past], dim=1)

        steps = recent.unflatten(1, (_ATTENDED_STEPS, width + 1))
        outputs, happened = steps[..., :width], steps[..., width:]
        scores = self.attention(outputs) + self.of_age + (happened - 1) * 1e4
        attended = (torch.softmax(scores, dim=1) * outputs).sum(dim=1)
        return attended, torch.cat([cell, recent[:, : -width - 1]], dim=1)
