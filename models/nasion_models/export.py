"""Exporting a study's graph, once, and checking it against torch."""

import logging
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nasion_models.classifier import (
    Classifier,
    as_torch,
    build_classifier,
    probabilities_of,
    weights_of,
)
from nasion_models.model_file import model_file
from nasion_models.networks import NETWORKS
from nasion_models.runtime import NEXT_STATE, OUTPUT, STATE, open_session, run_session
from nasion_protos.arrays import Tensors
from nasion_protos.errors import NasionError
from nasion_protos.plan import CHANNEL_AXES, POSITIONS, Plan

_TOLERANCE = 1e-4


class _Deployed(nn.Module):
    def __init__(self, classifier: Classifier) -> None:
        super().__init__()
        self.classifier = classifier

    def forward(self, inputs: dict[str, Tensor]) -> tuple[Tensor, ...]:
        classifier = self.classifier
        encoded = classifier.encode({n: values for n, values in inputs.items() if n != STATE})
        state = []
        if STATE in inputs:
            encoded, *state = classifier.memory(encoded, inputs[STATE])
        return torch.softmax(classifier.head(encoded), dim=1), *state


def export_graph(plan: Plan) -> bytes:
    """An ONNX graph for any number of windows and channels, whose weights go by their names."""
    example = example_inputs(plan, windows=5, channels=7)
    windows, channels = torch.export.Dim("windows"), torch.export.Dim("layout")
    axes = {name: dict(enumerate([windows, *[channels] * CHANNEL_AXES[name]])) for name in example}
    classifier, outputs = build_classifier(plan), [OUTPUT]
    if classifier.memory is not None:
        example[STATE] = np.zeros((5, classifier.memory.state_width), np.float32)
        axes[STATE] = {0: windows}
        outputs.append(NEXT_STATE)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the exporter's notes about its own internals
        program = torch.onnx.export(
            _Deployed(classifier).eval(),
            kwargs={"inputs": as_torch(example)},
            input_names=list(example),
            output_names=outputs,
            dynamic_shapes={"inputs": axes},
            optimize=False,  # folding constants would merge the weights that rounds replace
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    graph = model.graph
    parts: list[Any] = [graph, *graph.node, *graph.input, *graph.output, *graph.value_info]
    for part in parts:
        del part.metadata_props[:]  # stack traces, with this machine's paths
    content = model.SerializeToString()
    _check_against_torch(content, plan)
    return content


def example_inputs(plan: Plan, *, windows: int, channels: int) -> Tensors:
    """Random inputs, with some values and some whole channels absent."""
    rng = np.random.default_rng(0)
    inputs: Tensors = {}
    for name, shape in (plan.shapes(channels) | {POSITIONS: (channels, 3)}).items():
        values = rng.standard_normal((windows, *shape), np.float32)
        if name in NETWORKS[plan.study.network.name].unscaled:
            values = np.abs(values)  # no distance is negative
        values[rng.random(values.shape) < 0.05] = np.nan
        values[1::2, -1] = np.nan
        inputs[name] = values
    return inputs


def _check_against_torch(graph: bytes, plan: Plan) -> None:
    # Every weight is changed, so one that the graph has frozen shows as a difference.
    rng = np.random.default_rng(0)
    weights: Tensors = {
        name: value + rng.uniform(-0.1, 0.1, value.shape).astype(np.float32)
        for name, value in weights_of(build_classifier(plan)).items()
    }
    session = open_session(model_file(graph, plan, weights, round=0, sites=0))
    classifier = build_classifier(plan, weights)
    for windows, channels in [(1, 1), (3, 2), (11, 23)]:
        inputs = example_inputs(plan, windows=windows, channels=channels)
        expected = probabilities_of(classifier, inputs, follows=np.ones(windows, bool))
        error = np.abs(run_session(session, inputs)[0] - expected).max()
        if not error <= _TOLERANCE:
            raise NasionError(
                f"The exported network differs from torch by {error:.2g}. "
                "Install the versions of torch and onnxscript in constraints.txt."
            )
