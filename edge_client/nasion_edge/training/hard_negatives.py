"""Finding the background windows that the current model takes for an event."""

from dataclasses import replace

import numpy as np

from nasion_models.classifier import build_classifier, probabilities_of
from nasion_models.examples import Examples
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import Plan

_SHARE_FOR_REJECTED = 0.25  # in a study that does no mining of its own
_LEAST_FOR_REJECTED = 0.5


def with_hard_negatives(examples: Examples, plan: Plan, weights: Tensors) -> Examples:
    """Depends only on these windows and the weights, so it can serve one subject under DP.

    An alarm that a reviewer rejected stays hard, whatever the model has come to think of it.
    """
    study, share = plan.study, plan.study.training.hard_negatives
    if study.events is None or examples.mining is None:
        return examples
    eligible, rejected = examples.mining
    hardness = _LEAST_FOR_REJECTED * rejected
    if share and eligible.any():
        found = probabilities_of(build_classifier(plan, weights), examples.inputs, examples.follows)
        event = np.nan_to_num(found[:, study.classes.index(study.events.label)])
        hardness = np.maximum(hardness, event * eligible)
    if not hardness.any():
        return examples
    return replace(examples, hardness=hardness, hard_share=share or _SHARE_FOR_REJECTED)
