"""Sandwich (Wei, Narayan and Faisal): each site's private layers around one shared middle.

In a Classifier the extractor is the `encoder` and the middle is the `memory`. This module needs
no torch.
"""

from nasion_protos.base.arrays import Tensors
from nasion_protos.study.schema import Study

SLOTS = "encoder.slots.places"
"""Among a site's weights: (channels, 3), where the channels that its extractor reads lie."""


def shared_part(study: Study, weights: Tensors) -> Tensors:
    """The weights that may leave a site. Without private layers, that is all of them."""
    if study.sandwich is None:
        return weights
    shared = ("scaling.", "memory.", *(["head."] if study.sandwich.heads == "unified" else []))
    return {name: value for name, value in weights.items() if name.startswith(shared)}


def private_part(study: Study, weights: Tensors) -> Tensors:
    shared = shared_part(study, weights)
    return {name: value for name, value in weights.items() if name not in shared}
