"""The mirror image of a left hand's EEG is taken as a right hand's."""

import re
from functools import cache

import numpy as np

from nasion_models.examples import Batch
from nasion_protos.base.arrays import Ints
from nasion_protos.base.electrodes import positions
from nasion_protos.base.errors import InputError
from nasion_protos.study.plan import POSITIONS, Plan


def mirror(batch: Batch, plan: Plan, rng: np.random.Generator) -> Batch:
    """In half of the samples, swap the head's sides and the two classes of `training.mirror`."""
    flipped = rng.random(len(batch.targets)) < 0.5
    batch.inputs[POSITIONS][flipped, ..., 0] *= -1
    if "vector" in batch.inputs:
        vector = batch.inputs["vector"]
        vector[flipped] = vector[flipped][..., _mirrored_columns(plan.columns["vector"])]
    pair = [plan.study.classes.index(name) for name in plan.study.training.mirror]
    order = np.arange(len(plan.study.classes))
    order[pair] = pair[::-1]
    batch.targets[flipped] = batch.targets[flipped][..., order]
    return batch


def check_mirror(plan: Plan) -> None:
    order = _mirrored_columns(plan.columns.get("vector", ()))
    placed = plan.study.sandwich or (
        plan.study.network.positions and plan.columns.keys() != {"vector"}
    )
    if not placed and np.array_equal(order, np.arange(len(order))):
        raise InputError(
            "training.mirror: this network cannot tell left from right, so swapping the classes "
            "would only spoil the labels. Set network.positions = true, or training.mirror = []."
        )


@cache
def _mirrored_columns(names: tuple[str, ...]) -> Ints:
    places = {name: place for place, name in enumerate(names)}
    order = []
    for name in names:
        image = re.sub(r"\w+", lambda word: _opposite(word[0]), name)
        transposed = re.sub(r"([\w-]+):([\w-]+)", r"\2:\1", image)
        if (place := places.get(image, places.get(transposed))) is None:
            raise InputError(
                f'training.mirror: the feature "{name}" has no mirror image. Give '
                "signal.channels the same electrodes on both sides, or set training.mirror = []."
            )
        order.append(place)
    return np.array(order, np.int64)


def _opposite(word: str) -> str:
    if word not in positions():
        return word
    return re.sub(r"\d+", lambda n: str(int(n[0]) + (1 if int(n[0]) % 2 else -1)), word)
