"""What a feature set must offer."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

import numpy as np

from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study


class FeatureSet(ABC):
    """Features of one person's windows, in time order. NaN marks a value as absent."""

    axis: ClassVar[Literal["channels", "pairs", "vector", "samples"]] = "channels"
    """The network input that it joins, and the shape that `compute` returns:

    channels: (windows, layout, columns); pairs: (windows, layout, layout, columns);
    vector: (windows, columns); samples: (windows, layout, samples).
    """
    relative: ClassVar[bool] = True
    """Whether the network also gets each value minus its baseline. Not for pairs."""
    on_diagonal: ClassVar[tuple[str, ...]] = ()
    """For pairs: the columns that also say something of a channel with itself."""
    version: ClassVar[int] = 1
    """Of its definition. Raise it when its values change, so that cached ones are not reused."""
    compact: ClassVar[bool] = False
    """Whether the cache may round its values to 8 bits. That suits logarithms and shares."""

    def __init__(self, study: Study, layout: Layout) -> None:
        self.study = study
        self.layout = layout

    @classmethod
    @abstractmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        """The features' names. Raises InputError if the study does not suit this set."""

    @abstractmethod
    def compute(self, batch: WindowBatch) -> Floats:
        """A new float32 array. The rows of absent channels are masked afterwards."""

    def restart(self) -> None:  # noqa: B027
        """There was a gap: forget the previous window, but not the person."""

    def end_calibration(self) -> None:  # noqa: B027
        """The windows so far came from this person's calibration recordings."""

    def work_ahead(self) -> None:  # noqa: B027
        """Do now what the next window would have to wait for. It never changes a value."""

    @classmethod
    def remembers(cls) -> bool:
        """Whether a window's values depend on earlier windows."""
        forgetful = FeatureSet.restart, FeatureSet.end_calibration
        return (cls.restart, cls.end_calibration) != forgetful


def side_by_side(*columns: Floats) -> Floats:
    """(windows, layout) and (windows, layout, some) arrays -> (windows, layout, all), float32."""
    return np.concatenate([np.atleast_3d(each) for each in columns], axis=2, dtype=np.float32)
