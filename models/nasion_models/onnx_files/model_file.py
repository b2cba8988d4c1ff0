"""Writing a round's weights and its card into a study's graph. Needs no torch."""

import numpy as np

from nasion_models.onnx_files.onnx_schema import onnx_schema
from nasion_models.onnx_files.runtime import FEATURES
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import CARD_KEY, MODEL_FORMAT, Calibration, ModelCard, Plan
from nasion_protos.study.versions import newer_settings

WEIGHT_PREFIX = "classifier."
_TYPES = {"float32": "FLOAT", "int64": "INT64"}


def model_file(
    graph: bytes,
    plan: Plan,
    weights: Tensors,
    *,
    round: int,
    sites: int,
    calibration: Calibration | None = None,
) -> bytes:
    onnx = onnx_schema()
    model = onnx.ModelProto.FromString(graph)
    for initializer in model.graph.initializer:
        name = initializer.name.removeprefix(WEIGHT_PREFIX)
        if name in weights:
            value = weights[name]
            kind = getattr(onnx.TensorProto, _TYPES[value.dtype.name])
            initializer.CopyFrom(
                onnx.TensorProto(name=initializer.name, dims=value.shape, data_type=kind)
            )
            initializer.raw_data = value.astype(value.dtype.newbyteorder("<"), copy=False).tobytes()
    card = ModelCard(
        study=plan.study, columns=plan.columns, round=round, sites=sites, calibration=calibration
    )
    if newer_settings(card):  # so that an older Nasion asks to be upgraded
        card = card.model_copy(update={"format": MODEL_FORMAT})
    if any(port.name == FEATURES for port in model.graph.input):
        card = card.model_copy(update={"part": "middle"})
    del model.metadata_props[:]
    model.metadata_props.add(key=CARD_KEY, value=card.model_dump_json())
    return model.SerializeToString()


def with_calibration(content: bytes, calibration: Calibration) -> bytes:
    """The same model with another alarm rule, and without its signature."""
    card = card_in(content)
    return model_file(
        content, card, {}, round=card.round, sites=card.sites, calibration=calibration
    )


def carried_over(content: bytes, plan: Plan, first: Tensors) -> Tensors:
    """`first`, with the weights of an earlier model. Its head comes only for the same classes."""
    same_classes = card_in(content).study.classes == plan.study.classes
    return first | {
        name: value
        for name, value in weights_in(content).items()
        if name in first
        and value.shape == first[name].shape
        and (same_classes or not name.startswith("head."))
    }


def card_in(content: bytes) -> ModelCard:
    model = onnx_schema().ModelProto.FromString(content)
    metadata = {each.key: each.value for each in model.metadata_props}
    return ModelCard.model_validate_json(metadata[CARD_KEY])


def weights_in(content: bytes) -> Tensors:
    onnx = onnx_schema()
    return {
        each.name.removeprefix(WEIGHT_PREFIX): np.reshape(
            np.frombuffer(each.raw_data, "<f4") if each.raw_data else np.float32(each.float_data),
            tuple(each.dims),
        )
        for each in onnx.ModelProto.FromString(content).graph.initializer
        if each.name.startswith(WEIGHT_PREFIX)
        and each.data_type == onnx.TensorProto.FLOAT  # whole numbers are indices
    }
