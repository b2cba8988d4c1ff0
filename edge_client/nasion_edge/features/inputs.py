"""Assembling a network's inputs from feature sets, baselines and context."""

import numpy as np

from nasion_edge.features.baseline import BASELINES, Baseline
from nasion_edge.features.context import FadingMean
from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.features.per_channel.channel_set import log_line_length
from nasion_edge.features.sets import sets_of
from nasion_edge.signal.montage import Layout, layout_positions
from nasion_edge.signal.stage import Stage
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Bools, Floats, Tensors
from nasion_protos.study.plan import POSITIONS, Columns
from nasion_protos.study.schema import Study


def columns_of(study: Study) -> Columns:
    """Each input's column names: SET/FEATURE, then /relative and /context_N where they apply."""
    columns: Columns = {}
    for name, kind in sets_of(study).items():
        views = [""]
        if _is_relative(study, kind):
            views += ["/relative", *(f"/context_{s:g}" for s in study.features.context_s)]
        named = (f"{name}/{column}{view}" for view in views for column in kind.columns(study))
        columns[kind.axis] = (*columns.get(kind.axis, ()), *named)
    return columns


def _is_relative(study: Study, kind: type[FeatureSet]) -> bool:
    return kind.relative and kind.axis != "pairs" and study.features.baseline != "none"


class InputStage(Stage[[WindowBatch], Tensors]):
    """All that the signal path remembers about one person."""

    def __init__(self, study: Study, layout: Layout) -> None:
        self.layout = layout
        self._study = study
        self._positions = layout_positions(layout)
        self._sets = {name: kind(study, layout) for name, kind in sets_of(study).items()}
        self._baselines: dict[str, Baseline] = {
            name: BASELINES[study.features.baseline](
                study, len(layout) if kind.axis == "channels" else 1, len(kind.columns(study))
            )
            for name, kind in sets_of(study).items()
            if _is_relative(study, kind)
        }
        self.restart()

    def restart(self) -> None:
        for feature_set in self._sets.values():
            feature_set.restart()
        step_s = self._study.signal.step_s
        self._contexts = {
            name: [FadingMean(seconds, step_s) for seconds in self._study.features.context_s]
            for name in self._baselines
        }

    def end_calibration(self) -> None:
        for feature_set in self._sets.values():
            feature_set.end_calibration()
        for baseline in self._baselines.values():
            baseline.end_calibration()

    def work_ahead(self) -> None:
        for feature_set in self._sets.values():
            feature_set.work_ahead()
        for baseline in self._baselines.values():
            baseline.work_ahead()

    def push(self, batch: WindowBatch) -> Tensors:
        parts: dict[str, list[Floats]] = {}
        for name, feature_set in self._sets.items():
            values = _masked(feature_set.compute(batch), feature_set.axis, batch.present)
            views = self._relative_views(name, values, batch) if name in self._baselines else []
            parts.setdefault(feature_set.axis, []).extend([values, *views])
        inputs = {axis: np.concatenate(arrays, axis=-1) for axis, arrays in parts.items()}
        shape = (len(batch.onsets_s), *self._positions.shape)
        return inputs | {POSITIONS: np.broadcast_to(self._positions, shape)}

    def _relative_views(self, name: str, values: Floats, batch: WindowBatch) -> list[Floats]:
        activity = np.where(batch.present, batch.shared(log_line_length), np.float32(np.nan))
        if values.ndim == 2:
            activity = np.fmax.reduce(activity, axis=1, keepdims=True)
        rows = values.reshape(len(values), -1, values.shape[-1])
        relative = self._baselines[name].subtract(rows, activity).reshape(values.shape)
        return [relative, *(context.push(relative) for context in self._contexts[name])]


def _masked(values: Floats, axis: str, present: Bools) -> Floats:
    if present.all():
        return values
    if axis in ("channels", "samples"):
        keep = present[:, None]
    elif axis == "pairs":
        keep = (present[:, None] & present)[..., None]
    else:
        keep = np.array([present.any()])
    return np.where(keep, values, np.float32(np.nan))
