"""The one place that imports onnxruntime."""

import os
from typing import Any

import numpy as np

from nasion_protos.arrays import Floats, Tensors

OUTPUT = "probabilities"


def open_session(model: bytes) -> Any:
    """A session on one thread, which does not spin while it waits."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read once, at import
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(
        model, options, providers=["CPUExecutionProvider"], enable_fallback=False
    )


def run_session(session: Any, inputs: Tensors) -> Floats:
    names = (port.name for port in session.get_inputs())
    feed = {name: np.ascontiguousarray(inputs[name], np.float32) for name in names}
    return session.run([OUTPUT], feed)[0]
