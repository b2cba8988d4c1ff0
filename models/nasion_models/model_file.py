"""Writing a round's weights and its card into a study's graph. Needs no torch."""

import onnx
from onnx import numpy_helper

from nasion_models.runtime import FEATURES
from nasion_protos.arrays import Tensors
from nasion_protos.plan import CARD_KEY, ModelCard, Plan

WEIGHT_PREFIX = "classifier."


def model_file(graph: bytes, plan: Plan, weights: Tensors, *, round: int, sites: int) -> bytes:
    model = onnx.load_model_from_string(graph)
    for initializer in model.graph.initializer:
        name = initializer.name.removeprefix(WEIGHT_PREFIX)
        if name in weights:
            initializer.CopyFrom(numpy_helper.from_array(weights[name], initializer.name))
    card = ModelCard(study=plan.study, columns=plan.columns, round=round, sites=sites)
    if any(port.name == FEATURES for port in model.graph.input):
        card = card.model_copy(update={"part": "middle"})
    onnx.helper.set_model_props(model, {CARD_KEY: card.model_dump_json()})
    return model.SerializeToString()


def carried_over(content: bytes, plan: Plan, first: Tensors) -> Tensors:
    """`first`, with the weights of an earlier model. Its head comes only for the same classes."""
    metadata = {
        each.key: each.value for each in onnx.load_model_from_string(content).metadata_props
    }
    same_classes = (
        ModelCard.model_validate_json(metadata[CARD_KEY]).study.classes == plan.study.classes
    )
    return first | {
        name: value
        for name, value in weights_in(content).items()
        if name in first and (same_classes or not name.startswith("head."))
    }


def weights_in(content: bytes) -> Tensors:
    return {
        initializer.name.removeprefix(WEIGHT_PREFIX): numpy_helper.to_array(initializer)
        for initializer in onnx.load_model_from_string(content).graph.initializer
        if initializer.name.startswith(WEIGHT_PREFIX)
        and initializer.data_type == onnx.TensorProto.FLOAT  # whole numbers are indices
    }
