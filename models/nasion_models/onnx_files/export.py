"""Exporting a study's graph, once, and checking it against torch."""

import hashlib
import logging
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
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
from nasion_models.networks import has_fixed_width, network_entry
from nasion_models.onnx_files.graph_checks import danger_in
from nasion_models.onnx_files.model_file import model_file
from nasion_models.onnx_files.runtime import (
    FEATURES,
    NEXT_STATE,
    OUTPUT,
    OUTPUTS,
    STATE,
    open_session,
    run_session,
)
from nasion_models.sandwich import SLOTS, shared_part
from nasion_protos.base.arrays import Floats, Tensors
from nasion_protos.base.errors import NasionError
from nasion_protos.base.files import default_cache, write_whole
from nasion_protos.study.plan import CHANNEL_AXES, POSITIONS, Plan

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


class _DeployedMiddle(_Deployed):
    def __init__(self, classifier: Classifier, *, with_head: bool) -> None:
        super().__init__(classifier)
        self.with_head = with_head

    def forward(self, inputs: dict[str, Tensor]) -> tuple[Tensor, ...]:
        outputs, state = self.classifier.memory(inputs[FEATURES], inputs[STATE])
        return self.classifier.head(outputs) if self.with_head else outputs, state


def export_shared(plan: Plan) -> tuple[bytes, Tensors]:
    """The graph and first weights of what the sites share: the network, or a sandwich's middle."""
    classifier = build_classifier(plan)
    weights = shared_part(plan.study, weights_of(classifier))
    if plan.study.sandwich is None:
        return export_graph(plan), weights
    with_head, middle = plan.study.sandwich.heads == "unified", classifier.memory
    rng = np.random.default_rng(0)
    example: Tensors = {
        FEATURES: rng.standard_normal((5, *middle.features), np.float32),
        STATE: rng.random((5, middle.state_width), np.float32),
    }
    changed, other = _all_changed(weights), {name: values[:3] for name, values in example.items()}
    with torch.no_grad():
        deployed = _DeployedMiddle(build_classifier(plan, changed), with_head=with_head)
        expected = deployed(as_torch(other))[0].numpy()

    def check(graph: bytes) -> None:
        session = open_session(model_file(graph, plan, changed, round=0, sites=0))
        # Unlike probabilities, these have no natural scale.
        _require_close((session.run(None, other)[0] - expected) / max(1, np.abs(expected).max()))

    deployed = _DeployedMiddle(classifier, with_head=with_head)
    return _checked_graph(plan, deployed, example, OUTPUTS, check), weights


def export_graph(plan: Plan, weights: Tensors | None = None) -> bytes:
    """An ONNX graph for any number of windows and channels, whose weights go by their names.

    A sandwich needs a site's `weights`, for their shapes.
    """
    example, classifier = (
        example_inputs(plan, windows=5, channels=7),
        build_classifier(plan, weights),
    )
    if classifier.memory is not None:
        example[STATE] = np.zeros((5, classifier.memory.state_width), np.float32)
    check = partial(_check_against_torch, plan=plan, first=weights_of(classifier))
    return _checked_graph(plan, _Deployed(classifier), example, OUTPUT, check)


def _checked_graph(
    plan: Plan, deployed: nn.Module, example: Tensors, output: str, check: Callable[[bytes], None]
) -> bytes:
    """Cached, since exporting takes seconds. It zeroes the weights, which may be a site's own."""
    study, weights = plan.study, deployed.state_dict()
    ingredients = [
        [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))],
        *(torch.__version__, output, plan.columns, study.network, study.sandwich, study.features),
        study.signal.model_dump(exclude=None if has_fixed_width(study) else {"channels"}),
        study.plugins,
        {name: tuple(value.shape) for name, value in weights.items()},
    ]
    key = hashlib.sha256(repr(ingredients).encode()).hexdigest()[:32]
    file = default_cache() / f"{key}.onnx"
    with suppress(Exception):  # absent or damaged; onnxruntime's errors share no narrower base
        if not danger_in(graph := file.read_bytes()):
            check(graph)
            return graph
    for value in weights.values():
        value.zero_()
    check(graph := _exported(deployed, example, output, is_fixed=has_fixed_width(study)))
    with suppress(OSError):
        write_whole(file, graph, private=True)
    return graph


def _exported(deployed: nn.Module, example: Tensors, output: str, *, is_fixed: bool) -> bytes:
    windows, channels = torch.export.Dim("windows"), torch.export.Dim("layout")
    axes = {
        n: dict(enumerate([windows, *[channels] * CHANNEL_AXES.get(n, 0) * (not is_fixed)]))
        for n in example
    }
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the exporter's notes about its own internals
        program = torch.onnx.export(
            deployed.eval(),
            kwargs={"inputs": as_torch(example)},
            input_names=list(example),
            output_names=[output, *([NEXT_STATE] if STATE in example else [])],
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
    return model.SerializeToString()


def example_inputs(plan: Plan, *, windows: int, channels: int) -> Tensors:
    """Random inputs, with some values and some whole channels absent."""
    rng = np.random.default_rng(0)
    channels = len(plan.study.signal.channels) if has_fixed_width(plan.study) else channels
    inputs: Tensors = {}
    for name, shape in (plan.shapes(channels) | {POSITIONS: (channels, 3)}).items():
        values = rng.standard_normal((windows, *shape), np.float32)
        if name in network_entry(plan.study).unscaled:
            values = np.abs(values)  # no distance is negative
        values[rng.random(values.shape) < 0.05] = np.nan
        values[1::2, -1] = np.nan
        inputs[name] = values
    return inputs


def _all_changed(weights: Tensors) -> Tensors:
    """So that a weight which the graph has frozen shows as a difference."""
    rng = np.random.default_rng(0)
    return {
        name: value + rng.uniform(-0.1, 0.1, value.shape).astype(np.float32) * _spread(value)
        for name, value in weights.items()
    }


def _spread(value: Floats) -> float:
    """Less for a wide layer, whose sum would otherwise drive every probability to 0 or 1."""
    return min(1.0, 10 / (value.size / max(len(value), 1)) ** 0.5)


def _check_against_torch(graph: bytes, plan: Plan, first: Tensors) -> None:
    weights = _all_changed(first)
    session = open_session(model_file(graph, plan, weights, round=0, sites=0))
    classifier = build_classifier(plan, weights)
    for windows, channels in [(1, 1), (3, 2), (11, 23)]:
        inputs = example_inputs(plan, windows=windows, channels=channels)
        if SLOTS in weights:  # a sandwich ignores channels that lie elsewhere
            inputs[POSITIONS][:, : len(weights[SLOTS])] = weights[SLOTS][:channels]
        expected = probabilities_of(classifier, inputs, follows=np.ones(windows, bool))
        _require_close(run_session(session, inputs)[0] - expected)


def _require_close(differences: Floats) -> None:
    if not (error := np.abs(differences).max()) <= _TOLERANCE:
        raise NasionError(
            f"The exported network differs from torch by {error:.2g}. "
            "Install the versions of torch and onnxscript in constraints.txt."
        )
