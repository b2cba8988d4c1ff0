"""Federated EEG learning. Only the names exported here are public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING

from nasion_protos.base.errors import InputError, NasionError

if TYPE_CHECKING:
    from nasion.extraction.extract import extract_features
    from nasion.extraction.transformer import EpochFeatures
    from nasion.prediction import Prediction, Predictor

__all__ = [
    "EpochFeatures",
    "InputError",
    "NasionError",
    "Prediction",
    "Predictor",
    "extract_features",
]

# Imported on first use: every command passes through here, and scipy takes a second to load.
_HOMES = {
    "EpochFeatures": "extraction.transformer",
    "extract_features": "extraction.extract",
    "Prediction": "prediction",
    "Predictor": "prediction",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
