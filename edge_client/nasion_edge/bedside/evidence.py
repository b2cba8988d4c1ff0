"""Where on the head a probability comes from."""

import numpy as np

from nasion_edge.bedside.observations import View
from nasion_models.onnx_files.runtime import run_session
from nasion_protos.study.plan import CHANNEL_AXES, POSITIONS


def evidence(view: View, label: str) -> dict[str, float]:
    """The probability of `label` from each channel alone, with the others masked as absent.

    Leaving one out at a time would show nothing for a seizure that many channels agree on.
    Empty for a model whose features are not all by channel.
    """
    if not all(CHANNEL_AXES[name] for name in view.inputs):
        return {}
    column, found = view.model.study.classes.index(label), {}
    for row in np.flatnonzero(view.present).tolist():
        alone = {POSITIONS: view.inputs[POSITIONS]}
        for name in view.inputs.keys() - {POSITIONS}:
            own = (0, *[row] * CHANNEL_AXES[name])
            alone[name] = np.full_like(view.inputs[name], np.nan)
            alone[name][own] = view.inputs[name][own]
        found[view.layout[row]] = float(run_session(view.model.session, alone)[0][0, column])
    return {name: value for name, value in found.items() if np.isfinite(value)}
