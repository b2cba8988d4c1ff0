"""A plug-in's module as one of Nasion's encoders."""

import torch
from torch import Tensor, nn

from nasion_models.plugins.spec import NetworkSpec
from nasion_protos.study.plan import CHANNEL_AXES, Plan
from nasion_protos.study.plugins import NETWORKS_GROUP, named_plugin

_TRIAL_CHANNELS = 3


class Encoder(nn.Module):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        network, signal = plan.study.network, plan.study.signal
        plugin = named_plugin(plan.study, NETWORKS_GROUP, network.name)
        assert plugin, "check_plan has found it"
        ((self._input, shape),) = plan.shapes(len(signal.channels) or _TRIAL_CHANNELS).items()
        assert CHANNEL_AXES[self._input] == 1
        spec = NetworkSpec(
            name=network.name,
            channels=signal.channels,
            columns=shape[-1],
            rate_hz=signal.rate_hz,
            width=network.width,
            dropout=network.dropout,
        )
        build = plugin.load()
        try:
            self.network = build(spec)
            with torch.no_grad():
                trial = self.network.eval()(torch.zeros(2, *shape), torch.ones(2, shape[0]))
            if trial.ndim != 2 or len(trial) != 2:
                raise ValueError(f"two windows give the shape {tuple(trial.shape)}, not (2, width)")
        except Exception as error:  # whatever its code raises
            raise plugin.failure("cannot build this study's network", error) from error
        self.width = trial.shape[1]

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        return self.network(values[self._input], known[self._input].amax(dim=2))
