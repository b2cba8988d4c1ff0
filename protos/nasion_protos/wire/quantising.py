"""Updates in 8 bits. What rounding loses is added to the next update."""

from dataclasses import replace
from typing import Any

import numpy as np

from nasion_protos.base.arrays import Tensors
from nasion_protos.study.schema import Study
from nasion_protos.wire.tensors import under_prefix, with_prefix
from nasion_protos.wire.updates import RefusedUpdate, Update

_STEP, _RESIDUAL = "step/", "residual/"


def for_sending(study: Study, update: Update, memory: Tensors) -> tuple[Update, Tensors]:
    """The update as it travels, and what the site's next `memory` must hold besides."""
    residuals = under_prefix(_RESIDUAL, memory)
    if study.federation.bits == 32 or not update.tensors:
        return update, with_prefix(_RESIDUAL, residuals)
    sent: dict[str, Any] = {}
    for name, change in update.tensors.items():
        wanted = change + residuals.get(name, np.float32(0))
        step = np.array(np.abs(wanted).max(initial=1e-30) / 127, np.float32)
        is_sound = np.isfinite(step)  # if not, the coordinator refuses it for its step
        sent[name] = np.asarray(
            np.rint(wanted / step) if is_sound else np.zeros_like(wanted), np.int8
        )
        sent[_STEP + name] = step
        if is_sound:
            residuals[name] = np.asarray(wanted - step * sent[name], np.float32)
    return replace(update, tensors=sent), with_prefix(_RESIDUAL, residuals)


def expanded(sent: Tensors) -> Tensors:
    steps = under_prefix(_STEP, sent)
    if sent.keys() != {*steps, *with_prefix(_STEP, steps)} or any(s.ndim for s in steps.values()):
        raise RefusedUpdate("it is not in 8 bits")
    with np.errstate(all="ignore"):  # what is not finite is refused next
        return {name: np.asarray(step * sent[name], np.float32) for name, step in steps.items()}
