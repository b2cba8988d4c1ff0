"""Loading a model file into onnxruntime."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from nasion_edge.features.inputs import columns_of
from nasion_models.onnx_files.graph_checks import danger_in
from nasion_models.onnx_files.runtime import open_session
from nasion_protos.base.errors import InputError
from nasion_protos.base.validation import validated
from nasion_protos.study.plan import CARD_KEY, MODEL_FORMAT, ModelCard
from nasion_protos.study.schema import Study

_LARGEST_BYTES = 2**30
_ADVICE = "Use a file from `nasion coordinator export` or `nasion simulate`."


@dataclass(frozen=True)
class Model:
    card: ModelCard
    session: Any
    digest: str
    """The start of the file's SHA-256."""

    @cached_property
    def study(self) -> Study:
        return self.card.running_study

    @property
    def version(self) -> str:
        return f"{self.study.name}, round {self.card.round}, {self.digest}"


def load_model(path: Path, verify: Callable[[bytes], object] = lambda content: None) -> Model:
    """`verify` sees the file before anything else does, and raises if it must not be loaded."""
    if not path.is_file():
        raise InputError(f"{path}: no such model file. {_ADVICE}")
    if path.stat().st_size > _LARGEST_BYTES:
        raise InputError(f"{path}: larger than 1 GiB, so not a Nasion model. {_ADVICE}")
    verify(content := path.read_bytes())
    model = model_from_bytes(content, str(path))
    if model.card.part == "middle":
        raise InputError(
            f"{path}: only the shared middle of a sandwich, without any site's own layers. Use "
            "model.onnx in a site's folder, or model-SITE.onnx from `nasion simulate`."
        )
    return model


def model_from_bytes(content: bytes, where: str) -> Model:
    try:
        if danger := danger_in(content):
            raise InputError(f"{where}: refused, since it {danger}. {_ADVICE}")
        session = open_session(content)
        described = json.loads(session.get_modelmeta().custom_metadata_map[CARD_KEY])
        newer = described["format"] > MODEL_FORMAT
    except (ImportError, InputError):
        raise
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise InputError(f"{where}: not a Nasion model, or a damaged one. {_ADVICE}") from error
    if newer:
        raise InputError(f"{where}: made by a newer Nasion. Upgrade Nasion to use it.")
    card = validated(ModelCard, described, where)
    try:
        columns = columns_of(card.study)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if card.columns != columns:
        raise InputError(f"{where}: it needs features that this Nasion lacks. Upgrade Nasion.")
    return Model(card, session, hashlib.sha256(content).hexdigest()[:8])
