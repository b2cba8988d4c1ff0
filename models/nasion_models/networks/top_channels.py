"""One small network judges every channel alone, and the most suspicious sixth are averaged.

An event with a field shows on several channels, as a focal seizure does on three of eighteen. And
since no channel knows of the others, the network cannot tell one montage from another.
"""

from torch import Tensor, nn

from nasion_models.networks.channel_input import channel_input, input_width
from nasion_protos.study.plan import Plan

_ONE_IN = 6


class Encoder(nn.Module):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        network = plan.study.network
        self.width = network.width
        self.uses_positions = network.positions
        self._background = plan.study.background or 0
        self.per_channel = nn.Sequential(
            nn.Linear(input_width(plan), self.width),
            nn.ReLU(),
            nn.Dropout(network.dropout),
            nn.Linear(self.width, self.width),
            nn.ReLU(),
        )

    def forward(
        self, values: dict[str, Tensor], known: dict[str, Tensor], head: nn.Module
    ) -> Tensor:
        """The head is linear, so what it makes of this mean is the mean of the channels' logits."""
        present = known["channels"].amax(dim=2)
        encoded = self.per_channel(channel_input(values, self.uses_positions))
        logits = head(encoded).detach()
        calm = logits[..., self._background] - logits.mean(dim=2)
        # Ranks by comparison, which unlike topk exports for any number of channels.
        ahead = ((calm[:, None, :] < calm[:, :, None]) * present[:, None, :]).sum(dim=2)
        chosen = (present * (_ONE_IN * ahead < present.sum(dim=1, keepdim=True)))[..., None]
        return (chosen * encoded).sum(dim=1) / chosen.sum(dim=1).clamp(min=1)
