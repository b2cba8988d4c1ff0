"""braindecode's networks by name, such as "braindecode.EEGNet". It is a plug-in like any other."""

import warnings

from torch import Tensor, nn

from nasion_models.plugins.spec import NetworkSpec
from nasion_protos.base.errors import suggest

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


class _OnValues(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, values: Tensor, present: Tensor) -> Tensor:
        return self.model(values)


def build(spec: NetworkSpec) -> nn.Module:
    with warnings.catch_warnings(action="ignore"):  # about its optional packages and its defaults
        from braindecode.models.util import models_dict

        known = {f"braindecode.{name.casefold()}": kind for name, kind in models_dict.items()}
        if spec.name not in known:
            raise ValueError(f'"{spec.name}" is unknown. {suggest(spec.name, known)}')
        if not spec.channels:
            raise ValueError("its networks need fixed channels, so name them in signal.channels")
        model = known[spec.name](
            n_chans=len(spec.channels),
            n_outputs=spec.width,
            n_times=spec.columns,
            sfreq=spec.rate_hz,
        )
    _replace_batch_norms(model)
    return _OnValues(model)


def _replace_batch_norms(module: nn.Module) -> None:
    """Batch statistics do not survive averaging, and void differential privacy.

    One group for all filters keeps their relative power, which is what these networks read.
    """
    for name, child in module.named_children():
        if isinstance(child, _BATCH_NORMS):
            setattr(module, name, nn.GroupNorm(1, child.num_features))
        else:
            _replace_batch_norms(child)
