"""Sandwich's inception backbone: parallel convolutions at three time scales."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad

from nasion_models.sandwich.layers import BatchNorm, Middle, Slots
from nasion_protos.study.plan import Plan

_FILTERS = 48
_TEMPORAL_FILTERS, _KERNEL, _DILATIONS = 4, 21, (4, 2, 1)
_POOL, _FINAL_POOL = 8, 4


class Encoder(nn.Module):
    def __init__(self, plan: Plan, slots: int) -> None:
        super().__init__()
        self.slots = Slots(slots)
        branches = len(_DILATIONS)
        self.temporal = nn.Parameter(torch.randn(branches, _TEMPORAL_FILTERS, 1, _KERNEL) / 8)
        self.spatial = nn.Conv1d(slots * branches * _TEMPORAL_FILTERS, _FILTERS, 1, bias=False)
        self.rest = nn.Sequential(
            BatchNorm(_FILTERS), nn.ELU(), nn.AvgPool1d(_POOL), _dropout(plan)
        )

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        samples = self.slots(values)
        slots = samples.shape[1]
        branches = []
        for kernels, dilation in zip(self.temporal, _DILATIONS, strict=True):
            padded = pad(samples, (dilation * (_KERNEL // 2),) * 2)
            shared = kernels.repeat(slots, 1, 1)
            branches.append(conv1d(padded, shared, dilation=dilation, groups=slots))
        return self.rest(self.spatial(torch.cat(branches, dim=1)))


class Memory(Middle):
    def __init__(self, plan: Plan) -> None:
        time = plan.study.signal.window_samples // _POOL
        before = nn.Sequential(_Parallel(5, (8, 4, 2)), nn.ELU())
        between = nn.Sequential(_block(plan, 9), _block(plan, 5), nn.AvgPool1d(_FINAL_POOL))
        super().__init__(plan, (_FILTERS, time), before, between, final_time=time // _FINAL_POOL)


class _Parallel(nn.Module):
    def __init__(self, kernel: int, dilations: Sequence[int]) -> None:
        super().__init__()
        each = _FILTERS // len(dilations)
        self.branches = nn.ModuleList(
            nn.Conv1d(_FILTERS, each, kernel, padding=d * (kernel // 2), dilation=d)
            for d in dilations
        )

    def forward(self, maps: Tensor) -> Tensor:
        return torch.cat([branch(maps) for branch in self.branches], dim=1)


def _block(plan: Plan, kernel: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv1d(_FILTERS, _FILTERS, kernel, padding=kernel // 2, bias=False),
        nn.Conv1d(_FILTERS, _FILTERS, 1, bias=False),
        # Batch statistics do not survive the averaging of weights.
        BatchNorm(_FILTERS) if plan.study.splits else nn.GroupNorm(4, _FILTERS),
        nn.ELU(),
        _dropout(plan),
    )


def _dropout(plan: Plan) -> nn.Module:
    """Half the shallow backbone's, as in the paper, so that one setting suits both."""
    return nn.Dropout(plan.study.network.dropout / 2)
