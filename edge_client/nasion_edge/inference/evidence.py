"""Which channels a probability comes from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nasion_edge.features.inputs import InputStage
from nasion_edge.inference.model import Model
from nasion_edge.pipeline import PreparedWindows
from nasion_edge.signal.channel_graph import on_scalp
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch
from nasion_models.onnx_files.runtime import run_session
from nasion_protos.base.arrays import Bools, Floats, Tensors
from nasion_protos.base.electrodes import positions
from nasion_protos.study.plan import CHANNEL_AXES, POSITIONS

_FULL_LOG_ODDS = 3.0
_FULL_DROP = 0.5
_SIDE_RATIO = 1.5
_MIDLINE = 1e-3


@dataclass(frozen=True)
class View:
    """One window, as a model saw it."""

    model: Model
    layout: Layout
    samples: Floats
    present: Bools
    inputs: Tensors


def view_of(model: Model, layout: Layout, prepared: PreparedWindows, index: int) -> View:
    signal, batch = model.study.signal, prepared.batch
    samples = batch.span[:, index * signal.step_samples :][:, : signal.window_samples]
    inputs = {name: values[index : index + 1] for name, values in prepared.inputs.items()}
    return View(model, layout, samples, batch.present, inputs)


def evidence(views: Sequence[View], label: str) -> dict[str, Any]:
    """Each channel's strength for `label` over these windows, from 0 to 1, and the leading side.

    Probabilities saturate during a seizure, so channels are compared by their log-odds. Leaving
    one out says little where many agree, so that is only for features that span channels.
    """
    last = views[-1]
    column = last.model.study.classes.index(label)
    rows = np.flatnonzero(np.all([view.present for view in views], axis=0)).tolist()
    is_by_channel = all(CHANNEL_AXES[name] for name in last.inputs)
    if is_by_channel or len(rows) < 2:
        scores = [_log_odds(last.model, [_alone(v, row) for v in views], column) for row in rows]
    else:
        scores = _drops(views[-2:], rows, column)
    known = {last.layout[r]: s for r, s in zip(rows, scores, strict=True) if np.isfinite(s)}
    top = max([_FULL_LOG_ODDS if is_by_channel else _FULL_DROP, *known.values()])
    strengths = {name: (max(0.0, score) / top) ** 2 for name, score in known.items()}
    channels = [
        {
            "name": name,
            "strength": round(strength, 3),
            "ends": [positions()[end].tolist() for end in name.split("-") if on_scalp(end)],
        }
        for name, strength in sorted(strengths.items(), key=lambda item: -item[1])
    ]
    return {"channels": channels, "side": _leading_side(channels)}


def side_of(electrodes: Sequence[str]) -> str:
    """Left, right or midline. An ear that serves as the reference does not count."""
    rightward = sum(float(positions()[name][0]) for name in electrodes if on_scalp(name))
    return "midline" if abs(rightward) < _MIDLINE else "right" if rightward > 0 else "left"


def _log_odds(model: Model, windows: Sequence[Tensors], column: int) -> float:
    inputs = {name: np.concatenate([each[name] for each in windows]) for name in windows[0]}
    # A probability near 1 has lost its digits, but those of the other classes have not.
    found = np.maximum(run_session(model.session, inputs)[0].astype(np.float64), 1e-45)
    return float(np.log(found[:, column] / np.delete(found, column, axis=1).sum(axis=1)).mean())


def _alone(view: View, row: int) -> Tensors:
    alone = {POSITIONS: view.inputs[POSITIONS]}
    for name in view.inputs.keys() - {POSITIONS}:
        own = (0, *[row] * CHANNEL_AXES[name])
        alone[name] = np.full_like(view.inputs[name], np.nan)
        alone[name][own] = view.inputs[name][own]
    return alone


def _drops(views: Sequence[View], rows: Sequence[int], column: int) -> list[float]:
    """How far the log-odds fall without each channel."""
    model = views[0].model
    whole = _log_odds(model, [view.inputs for view in views], column)
    plain = [_plain_features(view, view.present) for view in views]
    return [
        whole
        - _log_odds(
            model, [_without(*pair, row) for pair in zip(views, plain, strict=True)], column
        )
        for row in rows
    ]


def _without(view: View, plain: Tensors, row: int) -> Tensors:
    """Each feature, and its difference from the baseline, moves as it does without this row."""
    fewer = _plain_features(view, view.present & (np.arange(len(view.layout)) != row))
    return view.inputs | {name: view.inputs[name] + fewer[name] - plain[name] for name in plain}


def _plain_features(view: View, present: Bools) -> Tensors:
    """With no history. Each column that derives from a feature holds that feature itself."""
    study = view.model.study
    samples = np.where(present[:, None], view.samples, np.float32(0))
    batch = WindowBatch(study.signal, samples, present, np.zeros(1), np.zeros(1, np.int64))
    inputs = InputStage(study, view.layout).push(batch)
    plain = {}
    for name, columns in view.model.card.columns.items():
        places = {column: place for place, column in enumerate(columns)}
        sources = [places.get(each.rpartition("/")[0], places[each]) for each in columns]
        is_one_column = inputs[name].shape[-1] != len(columns)
        plain[name] = inputs[name] if is_one_column else inputs[name][..., sources]
    return plain


def _leading_side(channels: Sequence[dict[str, Any]]) -> str | None:
    """By the stronger half of each side's channels. None unless both sides have some."""
    sides = [
        [each["strength"] for each in channels if side_of(each["name"].split("-")) == side]
        for side in ("left", "right")
    ]
    if not all(sides):
        return None
    left, right = (float(np.mean(side[: (len(side) + 1) // 2])) for side in sides)
    if max(left, right) < 0.05:
        return None
    return (
        "left" if left > _SIDE_RATIO * right else "right" if right > _SIDE_RATIO * left else "both"
    )
