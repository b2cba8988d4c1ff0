"""What a network that looks at each channel gets: its features, and perhaps its position."""

import torch
from torch import Tensor

from nasion_protos.study.plan import POSITIONS, Plan


def input_width(plan: Plan) -> int:
    return len(plan.columns["channels"]) + 3 * plan.study.network.positions


def channel_input(values: dict[str, Tensor], with_positions: bool) -> Tensor:
    """(windows, channels, `input_width`)."""
    if with_positions:
        return torch.cat([values["channels"], values[POSITIONS]], dim=2)
    return values["channels"]
