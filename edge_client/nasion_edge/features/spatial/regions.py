"""Summaries by scalp region, which give every montage a vector of one length."""

import re
from abc import abstractmethod
from functools import cache

import numpy as np

from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.signal.channel_graph import front_to_back, on_scalp
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.base.electrodes import positions
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

Regions = dict[str, tuple[str, ...]]

# By the letters of the 10-05 system; the first match wins. P7 and P8 are the old T5 and T6.
_LOBES = {
    "temporal": r".*T|P(7|8|9|10)",
    "central": r".*C",
    "parieto-occipital": r"[POI]",
    "frontal": r"",
}
_FRONT_TO_BACK = ("frontal", "temporal", "central", "parieto-occipital")


def regions_of(study: Study) -> Regions:
    """Each region's electrodes: the study's own, or else the four lobes."""
    for name, electrodes in study.features.regions.items():
        if not electrodes:
            raise InputError(f'features.regions: "{name}" has no electrode. Name one or more.')
    return study.features.regions or _lobes()


@cache
def _lobes() -> Regions:
    lobe_of = {
        electrode: next(lobe for lobe, letters in _LOBES.items() if re.match(letters, electrode))
        for electrode in filter(on_scalp, positions())
    }
    return {lobe: tuple(e for e in lobe_of if lobe_of[e] == lobe) for lobe in _FRONT_TO_BACK}


class RegionalSet(FeatureSet):
    """Columns are FEATURE@REGION, region by region. A pair lies where its front electrode does."""

    axis = "vector"

    def __init__(self, study: Study, layout: Layout) -> None:
        super().__init__(study, layout)
        fronts = [front_to_back(name.split("-"))[0] for name in layout]
        self._members = np.array([np.isin(fronts, each) for each in regions_of(study).values()])
        self._width = len(self.features(study))
        if not self._members.any():
            raise InputError(
                f"features.regions: none of the channels ({', '.join(layout[:6])}) lies in a "
                "region. Add their electrodes to one, or use another recording."
            )

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        features = cls.features(study)
        return tuple(f"{name}@{region}" for region in regions_of(study) for name in features)

    @classmethod
    @abstractmethod
    def features(cls, study: Study) -> tuple[str, ...]:
        """The names of one region's features."""

    @abstractmethod
    def of_region(self, batch: WindowBatch, inside: Bools) -> Floats:
        """(windows, features). `inside` is (layout,): the region's present channels, 1 or more."""

    def compute(self, batch: WindowBatch) -> Floats:
        shape = (len(batch.onsets_s), len(self._members), self._width)
        values = np.full(shape, np.nan, np.float32)
        for region, inside in enumerate(self._members & batch.present):
            if inside.any():
                values[:, region] = self.of_region(batch, inside)
        return values.reshape(len(values), -1)
