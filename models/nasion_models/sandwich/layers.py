"""The layers that both backbones use."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import batch_norm, elu

from nasion_protos.study.plan import POSITIONS, SAMPLES, Plan

_SUMMARY = 8
_ALIGNED = 50

MeanOf = Callable[[int, Tensor], Tensor]
"""A deep-set block's number and (windows, 8, time) -> each window's subject's mean of that."""


class Slots(nn.Module):
    """Sorts any montage into the site's own channels, by position. One that is lacking is 0."""

    places: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("places", torch.zeros(count, 3))

    def forward(self, values: dict[str, Tensor]) -> Tensor:
        apart = (self.places[:, None] - values[POSITIONS][:, None]).abs().amax(dim=3)
        return (apart < 1e-4).to(apart.dtype) @ values[SAMPLES]


class BatchNorm(nn.Module):
    """torch's, without its counter: all weights travel as float32."""

    mean: Tensor
    variance: Tensor

    def __init__(self, filters: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(filters))
        self.bias = nn.Parameter(torch.zeros(filters))
        self.register_buffer("mean", torch.zeros(filters))
        self.register_buffer("variance", torch.ones(filters))

    def forward(self, maps: Tensor) -> Tensor:
        return batch_norm(maps, self.mean, self.variance, self.weight, self.bias, self.training)


class Middle(nn.Module):
    """(windows, filters, time) -> (windows, width): `before`, `between` and the alignment.

    Deep-set blocks go on both sides of `between`. They need each subject's mean, which is that of
    a group in training, and otherwise a running one, kept in the state after a count.
    """

    def __init__(
        self,
        plan: Plan,
        features: tuple[int, int],
        before: nn.Module,
        between: nn.Module,
        *,
        final_time: int,
    ) -> None:
        super().__init__()
        study, (filters, time) = plan.study, features
        alignment = study.sandwich.alignment if study.sandwich else "none"
        self.features = features
        self.before, self.between = before, between
        self.times = [time, final_time] if alignment == "deep-set" else []
        self.summaries = nn.ModuleList(nn.Conv1d(filters, _SUMMARY, 1) for _ in self.times)
        self.merges = nn.ModuleList(nn.Conv1d(filters + _SUMMARY, filters, 1) for _ in self.times)
        self.after = nn.Sequential()
        if alignment == "mmd":
            self.after.extend(
                [nn.Conv1d(filters, _ALIGNED, 1), nn.ELU(), nn.Conv1d(_ALIGNED, _ALIGNED, 1)]
            )
        self.width = (_ALIGNED if alignment == "mmd" else filters) * final_time
        self.state_width = 1 + _SUMMARY * sum(self.times)
        self.remembered = max(1.0, study.features.baseline_s / study.signal.step_s)

    def grouped(self, maps: Tensor, groups: Tensor) -> Tensor:
        """`groups` is (windows,), equal for the windows of one subject."""
        together = (groups[:, None] == groups).to(maps.dtype)
        shares = together / together.sum(dim=1, keepdim=True)
        return self._through(maps, lambda _, values: torch.tensordot(shares, values, 1))

    def forward(self, maps: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """One window of each of several streams."""
        count, earlier = self._unpacked(state)
        count = (count + 1).clamp(max=self.remembered)
        means = []

        def mean_of(block: int, values: Tensor) -> Tensor:
            means.append(earlier[block] + (values.flatten(1) - earlier[block]) / count)
            return means[-1].unflatten(1, (_SUMMARY, self.times[block]))

        return self._through(maps, mean_of), torch.cat([count, *means], dim=1)

    def along(self, maps: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Consecutive windows of one stream: as `forward` on each in turn, but much quicker."""
        count, earlier = self._unpacked(state)
        counts = (count[0] + torch.arange(1, len(maps) + 1)).clamp(max=self.remembered)

        def mean_of(block: int, values: Tensor) -> Tensor:
            means = []
            for seen, row in zip(counts.tolist(), values.flatten(1), strict=True):
                earlier[block] = earlier[block].lerp(row, 1 / seen)
                means.append(earlier[block])
            return torch.cat(means).view_as(values)

        outputs = self._through(maps, mean_of)
        return outputs, torch.cat([counts[-1:, None], *earlier], dim=1)

    def _unpacked(self, state: Tensor) -> tuple[Tensor, list[Tensor]]:
        middle = 1 + _SUMMARY * sum(self.times[:1])
        return state[:, :1], [state[:, 1:middle], state[:, middle:]][: len(self.times)]

    def _through(self, maps: Tensor, mean_of: MeanOf) -> Tensor:
        maps = self._with_summary(0, self.before(maps), mean_of)
        maps = self._with_summary(1, self.between(maps), mean_of)
        return self.after(maps).flatten(1)

    def _with_summary(self, block: int, maps: Tensor, mean_of: MeanOf) -> Tensor:
        if not self.times:
            return maps
        # Reducing the filters is linear, so it may come before the mean, which keeps that small.
        summary = mean_of(block, self.summaries[block](maps))
        return elu(self.merges[block](torch.cat([maps, summary], dim=1)))
