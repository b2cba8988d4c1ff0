"""One small encoder per stream of regional features, joined before the classifier."""

import torch
from torch import Tensor, nn

from nasion_models.networks.pooling import Pooling
from nasion_protos.study.plan import Plan


class Encoder(nn.Module):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        network = plan.study.network
        self.width = network.width
        streams = _streams(plan.columns["vector"])
        self.streams = nn.ModuleList(_Stream(places, self.width) for places in streams)
        self.joined = nn.Sequential(
            nn.Dropout(network.dropout),
            nn.Linear(2 * self.width * len(streams), self.width),
            nn.ReLU(),
        )

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        encoded = [stream(values["vector"], known["vector"]) for stream in self.streams]
        return self.joined(torch.cat(encoded, dim=1))


class _Stream(nn.Module):
    """All regions share the weights, so a site with one region still trains the whole encoder."""

    places: Tensor

    def __init__(self, places: list[list[int]], width: int) -> None:
        super().__init__()
        self.register_buffer("places", torch.tensor(places), persistent=False)
        regions, features = self.places.shape
        self.from_values = nn.Linear(features, width)
        # From zero: which values are masked tells of the montage, and is used only if it helps.
        self.from_masked = nn.Parameter(torch.zeros(features, width))
        self.of_region = nn.Parameter(0.1 * torch.randn(regions, width))
        self.per_region = nn.Sequential(nn.ReLU(), nn.Linear(width, width), nn.ReLU())
        self.pooling = Pooling(width)

    def forward(self, values: Tensor, known: Tensor) -> Tensor:
        """(windows, columns) twice -> (windows, 2 × width)."""
        values, known = values[:, self.places], known[:, self.places]
        masked = (1 - known) @ self.from_masked
        encoded = self.per_region(self.from_values(values) + masked + self.of_region)
        return self.pooling(encoded, known.amax(dim=2, keepdim=True))


def _streams(columns: tuple[str, ...]) -> list[list[list[int]]]:
    """Where each set's columns are, by region. They are named SET/FEATURE@REGION, then a view.

    A set without regions, such as a distance, is a stream with one.
    """
    streams: dict[str, dict[str, list[int]]] = {}
    for place, column in enumerate(columns):
        name, feature, *_ = column.split("/")
        streams.setdefault(name, {}).setdefault(feature.partition("@")[2], []).append(place)
    return [list(regions.values()) for regions in streams.values()]
