"""A site's own model: its private layers, with its channels and classes, around the middle."""

import numpy as np

from nasion_models.classifier import build_classifier, weights_of
from nasion_models.sandwich import SLOTS
from nasion_protos.base.arrays import Bools, Floats, Tensors
from nasion_protos.study.plan import Plan
from nasion_protos.wire.updates import seeded

# Until the model is assembled, a private head has every class of the study. This bias gives those
# that the site lacks a probability, and a gradient, of exactly 0.
_LACKING = -1e4


def first_weights(plan: Plan, places: Floats, secret: str) -> Tensors:
    """For a site whose channels lie at these (channels, 3) places.

    Whoever knows an extractor can rebuild the EEG from its activations. So where those leave, the
    secret shuffles and flips the kernels' values. torch's own seed has too few bits for that.
    """
    weights = weights_of(build_classifier(plan, {SLOTS: places}))
    rng = seeded(plan.study.seed, "extractor", secret)
    for name, value in weights.items():
        if plan.study.splits and name.startswith("encoder.") and name != SLOTS and value.ndim > 1:
            signs = rng.choice(np.array([-1, 1], np.float32), value.shape)
            weights[name] = signs * rng.permuted(value)
    return weights


def for_classes(plan: Plan, weights: Tensors, present: Bools) -> Tensors:
    """A private head that gives only the classes `present`. A unified one gives all."""
    if plan.study.sandwich is None or plan.study.sandwich.heads == "unified":
        return weights
    bias = np.where(_has_class(weights), weights["head.bias"], 0)
    return weights | {"head.bias": np.where(present, bias, _LACKING).astype(np.float32)}


def own_model(plan: Plan, layout: tuple[str, ...], weights: Tensors) -> tuple[Plan, Tensors]:
    """The plan and weights to export."""
    study, kept = plan.study, _has_class(weights)
    labels = {n: texts for (n, texts), has in zip(study.labels.items(), kept, strict=True) if has}
    own = study.model_copy(
        update={
            "labels": labels,
            "signal": study.signal.model_copy(update={"channels": layout}),
            "training": study.training.model_copy(update={"mirror": ()}),
            "events": study.events if study.events and study.events.label in labels else None,
        }
    )
    head = {name: weights[name][kept] for name in ("head.weight", "head.bias")}
    return Plan(study=own, columns=plan.columns), weights | head


def _has_class(weights: Tensors) -> Bools:
    return weights["head.bias"] > _LACKING / 100
