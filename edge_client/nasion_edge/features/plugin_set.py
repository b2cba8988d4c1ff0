"""A plug-in's function as a feature set."""

import re
import zlib
from collections.abc import Mapping
from functools import cache

import numpy as np

from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.plugins import Plugin
from nasion_protos.study.schema import Study


@cache
def plugin_set(plugin: Plugin) -> type[FeatureSet]:
    """Its function maps (windows, channels, samples) in µV and the rate to named features."""
    function = plugin.load()

    def features(windows: Floats, rate_hz: int) -> dict[str, Floats]:
        try:
            with np.errstate(all="ignore"):  # absent channels are zeros, and masked afterwards
                found = function(windows, rate_hz)
            return _checked(found, windows.shape[:2])
        except Exception as error:  # whatever its code raises
            raise plugin.failure("cannot compute its features", error) from error

    @cache
    def names(samples: int, rate_hz: int) -> tuple[str, ...]:
        noise = np.random.default_rng(0).normal(0, 20, (2, 3, samples)).astype(np.float32)
        return tuple(features(noise, rate_hz))

    class PluginSet(FeatureSet):
        version = zlib.crc32(f"{plugin.package} {plugin.version}".encode())

        @classmethod
        def columns(cls, study: Study) -> tuple[str, ...]:
            return names(study.signal.window_samples, study.signal.rate_hz)

        def compute(self, batch: WindowBatch) -> Floats:
            found = features(batch.windows, batch.signal.rate_hz)
            if tuple(found) != self.columns(self.study):
                raise plugin.failure("is not consistent", ValueError("its features' names change"))
            values = np.stack([*found.values()], axis=2)
            return np.where(np.isfinite(values), values, np.float32(np.nan))

    return PluginSet


def _checked(found: object, shape: tuple[int, ...]) -> dict[str, Floats]:
    if not (isinstance(found, Mapping) and found):
        raise TypeError("it must return a dictionary of arrays")
    arrays: dict[str, Floats] = {n: np.asarray(values, np.float32) for n, values in found.items()}
    for name, values in arrays.items():
        if not re.fullmatch(r"\w{1,64}", name):
            raise ValueError(f'the name "{name}" is not plain letters, digits and _')
        if values.shape != shape:
            raise ValueError(f"{name} has the shape {values.shape}, not (windows, channels)")
    return arrays
