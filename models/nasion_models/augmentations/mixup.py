"""mixEEG's mixups (Liu, Lu and Zheng). Each value is w x + (1 − w) x′ of a sample and a partner.

A mixup chooses w for every value, and the share λ that the sample has in the label. A value
that it has no rule for, such as a line length in a mixup of bands, takes λ.
"""

import re
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from nasion_models.augmentations.subsets import present_channels
from nasion_models.examples import Batch
from nasion_protos.base.arrays import Bools, Floats, Ints, Tensors
from nasion_protos.base.electrodes import positions
from nasion_protos.base.errors import InputError
from nasion_protos.study.plan import CHANNEL_AXES, POSITIONS, Plan

Shares = tuple[Floats, Tensors]
"""(samples,) λ, and w for some inputs, in shapes that broadcast to theirs."""

_BAND = re.compile(r"(?<![a-z])(delta|theta|alpha|beta|gamma)(?![a-z])")
_MIDLINE = 1e-6


def mix(batch: Batch, plan: Plan, averages: Tensors, rng: np.random.Generator) -> Batch:
    """Partners are the batch's other samples, or else `averages`, whose label is uniform."""
    count, _, classes = batch.targets.shape
    if averages:
        rows = rng.integers(len(next(iter(averages.values()))), size=(count, 1))
        partners = batch.inputs | {name: values[rows] for name, values in averages.items()}
        other_targets = np.full_like(batch.targets, 1 / classes)
    else:
        order = rng.permutation(count)
        partners = {name: values[order] for name, values in batch.inputs.items()}
        other_targets = batch.targets[order]
    share, weights = MIXUPS[plan.study.training.mixup](batch.inputs, plan, rng)
    inputs = {
        name: _blend(values, partners[name], weights.get(name, _per_sample(share, values)))
        for name, values in batch.inputs.items()
    }
    labelled = batch.targets.any(2, keepdims=True) & other_targets.any(2, keepdims=True)
    targets = _blend(batch.targets, other_targets, _per_sample(share, other_targets))
    return Batch(inputs, targets * labelled)


def check_mixup(plan: Plan) -> None:
    name = plan.study.training.mixup
    per_channel = "channels" in plan.columns
    places, _ = _places(plan.columns.get("vector", ()))
    bands = {band for names in plan.columns.values() for band in _bands(names) if band}
    if name == "hemispheres" and not (per_channel or any(_side(p, plan) for p in places)):
        lack = "no feature belongs to one side of the head"
    elif name == "random-channels" and not (per_channel or len(places) > 1):
        lack = "no feature belongs to one channel or region"
    elif name in _GIVEN_BANDS and not (bands & _GIVEN_BANDS[name] and bands - _GIVEN_BANDS[name]):
        lack = "the features do not have bands from both of its groups"
    else:
        return
    raise InputError(f'training.mixup = "{name}": {lack}. Use "linear", or other features.sets.')


def _linear(inputs: Tensors, plan: Plan, rng: np.random.Generator) -> Shares:
    alpha = plan.study.training.mixup_alpha
    return rng.beta(alpha, alpha, len(inputs[POSITIONS])), {}


def _hemispheres(inputs: Tensors, plan: Plan, rng: np.random.Generator) -> Shares:
    """One side from the sample, the other from its partner, and the midline from both."""
    own_side = rng.choice([-1, 1], (len(inputs[POSITIONS]), 1))
    across = np.nan_to_num(inputs[POSITIONS][:, -1, :, 0])
    channels = np.sign(across) * (np.abs(across) > _MIDLINE)
    places = np.array([_side(place, plan) for place in _places(plan.columns.get("vector", ()))[0]])
    return _by_place(inputs, plan, (1 + own_side * channels) / 2, (1 + own_side * places) / 2)


def _random_channels(inputs: Tensors, plan: Plan, rng: np.random.Generator) -> Shares:
    count, _, channels, _ = inputs[POSITIONS].shape
    places, place_of = _places(plan.columns.get("vector", ()))
    has_place = np.zeros((count, len(places)), bool)
    for place in range(len(places)):
        has_place[:, place] = ~np.isnan(inputs["vector"][..., place_of == place]).all(axis=(1, 2))
    present = present_channels(inputs)
    has_channel = np.ones((count, channels), bool) if present is None else present
    return _by_place(inputs, plan, _random_half(has_channel, rng), _random_half(has_place, rng))


def _by_bands(given: set[str], inputs: Tensors, plan: Plan, rng: np.random.Generator) -> Shares:
    bands = {name: _bands(names) for name, names in plan.columns.items()}
    every = {band for each in bands.values() for band in each if band}
    share = len(every & given) / len(every)
    weights: Tensors = {
        name: np.array([share if band is None else band in given for band in each], np.float32)
        for name, each in bands.items()
    }
    return np.full(len(inputs[POSITIONS]), share), weights


_GIVEN_BANDS = {
    "bands-split": {"alpha", "beta", "gamma"},
    "bands-alternate": {"delta", "alpha", "gamma"},
}

MIXUPS: dict[str, Callable[[Tensors, Plan, np.random.Generator], Shares]] = {
    "linear": _linear,
    "hemispheres": _hemispheres,
    "random-channels": _random_channels,
    **{name: partial(_by_bands, given) for name, given in _GIVEN_BANDS.items()},
}


def _by_place(inputs: Tensors, plan: Plan, channels: Floats, places: Floats) -> Shares:
    """From w for each (sample, channel) and each (sample, place). λ is 0.5."""
    rows = channels[:, None, :, None]
    weights = {name: rows for name in inputs if CHANNEL_AXES[name] == 1}
    if "pairs" in inputs:
        weights["pairs"] = (rows[:, :, None] + rows[:, :, :, None]) / 2
    if "vector" in inputs:
        and_placeless = np.column_stack([places, np.full(len(places), 0.5)])
        weights["vector"] = and_placeless[:, None, _places(plan.columns["vector"])[1]]
    return np.full(len(channels), 0.5), weights


def _random_half(present: Bools, rng: np.random.Generator) -> Floats:
    """1 for half of those present. An odd one goes either way."""
    ranks = (rng.random(present.shape) - present).argsort(axis=1).argsort(axis=1)
    half = (present.sum(axis=1) + rng.integers(2, size=len(present))) // 2
    return (ranks < half[:, None]).astype(np.float32)


def _blend(own: Floats, other: Floats, weights: Floats) -> Floats:
    """Where both have a share and one is absent, the other stands alone."""
    weights = weights.astype(np.float32)
    only_own = (weights == 1) | (np.isnan(other) & (weights > 0))
    only_other = (weights == 0) | np.isnan(own)
    mixed = weights * own + (1 - weights) * other
    return np.where(only_own, own, np.where(only_other, other, mixed))


def _per_sample(values: Floats, like: Floats) -> Floats:
    return values.reshape(-1, *[1] * (like.ndim - 1))


@cache
def _places(names: tuple[str, ...]) -> tuple[tuple[str, ...], Ints]:
    """The places that columns name as FEATURE@PLACE, and each column's; -1 for none."""
    named = [name.split("/")[1].partition("@")[2] for name in names]
    places = tuple(dict.fromkeys(filter(None, named)))
    return places, np.array([places.index(each) if each else -1 for each in named], np.int64)


@cache
def _bands(names: tuple[str, ...]) -> tuple[str | None, ...]:
    found = (_BAND.search(name.partition("@")[0]) for name in names)
    return tuple(match[0] if match else None for match in found)


def _side(place: str, plan: Plan) -> int:
    """-1 for left, 1 for right, and 0 for a place on the midline or on both sides."""
    electrodes = plan.study.features.regions.get(place, place.split("-"))
    across = [positions()[name][0] for name in electrodes if name in positions()]
    sides = {int(np.sign(x)) for x in across if abs(x) > _MIDLINE}
    return sides.pop() if len(sides) == 1 else 0
