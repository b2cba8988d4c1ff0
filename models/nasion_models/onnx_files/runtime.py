"""The one place that imports onnxruntime."""

import os
from typing import Any

import numpy as np

from nasion_protos.base.arrays import Floats, Tensors

OUTPUT = "probabilities"
FEATURES, OUTPUTS = "features", "outputs"
"""The input and output of a sandwich's middle, in place of a model's."""
STATE, NEXT_STATE = "state", "next_state"
"""The extra input and output of a network with memory. Its batch is one window per stream."""


def open_session(model: bytes) -> Any:
    """A session on one thread, which does not spin while it waits."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read once, at import
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # for builds that report through Windows' event tracing
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(
        model, options, providers=["CPUExecutionProvider"], enable_fallback=False
    )


def run_session(
    session: Any, inputs: Tensors, state: Floats | None = None
) -> tuple[Floats, Floats]:
    """Consecutive windows -> their probabilities, and the state for the window after them.

    Without a `state`, a network with memory starts afresh. For any other the state is empty.
    """
    ports = {port.name: port for port in session.get_inputs()}
    feed = {n: np.ascontiguousarray(inputs[n], np.float32) for n in ports if n != STATE}
    if STATE not in ports:
        return session.run([OUTPUT], feed)[0], np.empty(0, np.float32)
    if state is None:
        state = np.zeros((1, ports[STATE].shape[1]), np.float32)
    found = []
    for index in range(len(next(iter(feed.values())))):
        window = {name: values[index : index + 1] for name, values in feed.items()}
        probabilities, state = session.run(None, window | {STATE: state})
        found.append(probabilities)
    return np.concatenate(found), state
