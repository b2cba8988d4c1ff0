"""Sandwich's shallow backbone: the log power of learned filters."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, conv1d

from nasion_models.sandwich.layers import BatchNorm, Middle, Slots
from nasion_protos.study.plan import Plan

_FILTERS, _KERNEL = 40, 25
_POOL, _STRIDE = 75, 15
_PROJECTED = 50


class Encoder(nn.Module):
    def __init__(self, plan: Plan, slots: int) -> None:
        super().__init__()
        self.slots = Slots(slots)
        self.temporal = nn.Parameter(torch.randn(_FILTERS, _KERNEL) / _KERNEL**0.5)
        self.spatial = nn.Parameter(
            torch.randn(_FILTERS, slots, _FILTERS) / (3 * slots * _FILTERS) ** 0.5
        )
        self.norm = BatchNorm(_FILTERS)
        self.projection = nn.Sequential(
            nn.Dropout(plan.study.network.dropout), nn.Conv1d(_FILTERS, _PROJECTED, 1)
        )

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        # The temporal and the spatial convolution are linear, so one kernel does both.
        filtered = conv1d(self.slots(values), self.spatial @ self.temporal)
        power = avg_pool1d(self.norm(filtered).square(), _POOL, _STRIDE)
        return self.projection(power.clamp(min=1e-6).log())


class Memory(Middle):
    def __init__(self, plan: Plan) -> None:
        time = (plan.study.signal.window_samples - _KERNEL + 1 - _POOL) // _STRIDE + 1
        layers = [nn.Sequential(nn.Conv1d(_PROJECTED, _PROJECTED, 1), nn.ELU()) for _ in range(3)]
        between = nn.Sequential(*layers)
        super().__init__(plan, (_PROJECTED, time), nn.Identity(), between, final_time=time)
