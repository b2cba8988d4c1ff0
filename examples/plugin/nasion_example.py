"""A plug-in for Nasion, with one network and one feature set. See docs/plugins.md."""

import numpy as np

from nasion import NetworkSpec


def max_pool(spec: NetworkSpec):
    """One layer for every channel, then each unit's highest value over the channels present."""
    from torch import nn  # here, so that a bedside without torch can still compute `crossings`

    class MaxPool(nn.Module):
        def __init__(self):
            super().__init__()
            self.per_channel = nn.Sequential(nn.Linear(spec.columns, spec.width), nn.ReLU())

        def forward(self, values, present):
            return (self.per_channel(values) * present[..., None]).amax(dim=1)

    return MaxPool()


def crossings(windows: np.ndarray, rate_hz: int) -> dict[str, np.ndarray]:
    """(windows, channels, samples) in µV -> features of the shape (windows, channels)."""
    changes_sign = np.diff(np.signbit(windows), axis=2)
    return {"per_second": rate_hz * changes_sign.mean(axis=2)}
