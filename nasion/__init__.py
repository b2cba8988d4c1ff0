"""Federated EEG learning. Only the names exported here are public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING

from nasion_models.plugins.spec import NetworkSpec
from nasion_protos.base.errors import InputError, NasionError

if TYPE_CHECKING:
    from nasion.api.results import EvaluationResult, ScoreResult, SimulationResult
    from nasion.api.runs import evaluate, score, simulate
    from nasion.api.study import Study, load_study
    from nasion.extraction.extract import extract_features
    from nasion.extraction.transformer import EpochFeatures
    from nasion.prediction import Prediction, Predictor

__all__ = [
    "EpochFeatures",
    "EvaluationResult",
    "InputError",
    "NasionError",
    "NetworkSpec",
    "Prediction",
    "Predictor",
    "ScoreResult",
    "SimulationResult",
    "Study",
    "evaluate",
    "extract_features",
    "load_study",
    "score",
    "simulate",
]

# Imported on first use: every command passes through here, and scipy takes a second to load.
_HOMES = {
    "EvaluationResult": "api.results",
    "ScoreResult": "api.results",
    "SimulationResult": "api.results",
    "Study": "api.study",
    "load_study": "api.study",
    "evaluate": "api.runs",
    "score": "api.runs",
    "simulate": "api.runs",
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
