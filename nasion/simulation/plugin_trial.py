"""Trying a plug-in's network before a study begins, so that it cannot fail after the last round."""

import numpy as np
import torch

from nasion_models.classifier import Classifier, as_torch, build_classifier
from nasion_models.examples import Batch
from nasion_models.onnx_files.export import example_inputs, export_graph
from nasion_models.privacy.dp_step import learning_parameters, window_gradients
from nasion_protos.base.errors import InputError
from nasion_protos.study.plan import Plan
from nasion_protos.study.plugins import Plugin

_WINDOWS = 4


def try_network(plan: Plan, plugin: Plugin) -> None:
    """It must train, keep nothing but its weights, take the study's DP, and export."""
    study, classifier = plan.study, build_classifier(plan)
    inputs = example_inputs(plan, windows=_WINDOWS, channels=5)
    what = "cannot be trained"
    try:
        _require_only_weights(classifier, as_torch(inputs))
        if study.privacy.epsilon and study.privacy.unit == "window":
            what = 'cannot give a gradient for each window, as privacy.unit = "window" needs'
            targets = np.eye(len(study.classes), dtype=np.float32)[[0] * _WINDOWS, None]
            batch = Batch({name: values[:, None] for name, values in inputs.items()}, targets)
            list(window_gradients(classifier, learning_parameters(classifier, study), batch))
        what = "cannot be exported to ONNX"
        export_graph(plan)
    except InputError:
        raise
    except Exception as error:  # whatever its code, or the exporter, raises
        raise plugin.failure(what, error) from error


def _require_only_weights(classifier: Classifier, inputs: dict[str, torch.Tensor]) -> None:
    before = {name: value.clone() for name, value in classifier.named_buffers()}
    classifier.train()(inputs).sum().backward()
    for name, value in classifier.named_buffers():
        if not torch.equal(value, before[name]):
            raise InputError(
                f"network.name: its {name} learns from the data without a gradient, as batch norm "
                "does. That does not survive averaging, and no noise would cover it. Use group or "
                "layer norm."
            )
    for name, value in classifier.state_dict().items():
        if value.dtype != torch.float32:
            raise InputError(
                f"network.name: its {name} is {value.dtype}, and sites exchange only float32. "
                "Register such a constant with persistent=False."
            )
