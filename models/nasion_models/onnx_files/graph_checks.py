"""Refusing an ONNX file that could make onnxruntime do more than arithmetic on its input."""

from collections.abc import Iterator
from typing import Any

from google.protobuf.message import Message

from nasion_models.onnx_files.onnx_schema import onnx_schema

_STANDARD_DOMAINS = ("", "ai.onnx")


def danger_in(content: bytes) -> str | None:
    """Raises protobuf's DecodeError for what is no ONNX file."""
    onnx = onnx_schema()
    model = onnx.ModelProto.FromString(content)
    if model.functions:
        return "defines operators of its own"
    for part in _parts(model):
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
            return "refers to data in other files"
        if isinstance(part, onnx.NodeProto) and part.domain not in _STANDARD_DOMAINS:
            return f'uses operators of the unknown domain "{part.domain[:64]}"'
        if isinstance(part, onnx.NodeProto) and part.op_type == "Loop":
            return "has a loop, which may never end"
    return None


def _parts(message: Message) -> Iterator[Any]:
    """At any depth, since graphs and tensors can hide in attributes."""
    yield message
    if not isinstance(message, onnx_schema().TensorProto):
        for field, value in message.ListFields():
            if field.message_type:
                for each in [value] if isinstance(value, Message) else value:
                    yield from _parts(each)
