"""`--start-from`: a study that begins with an earlier study's weights."""

import hashlib
from pathlib import Path

from nasion_edge.inference.model import load_model
from nasion_protos.base.errors import InputError
from nasion_protos.study.claims import protects_as
from nasion_protos.study.presets import METHODS
from nasion_protos.study.schema import EVERY_KEY, Study

_MUST_MATCH = ("signal", "features", "network")


def method_of(model: Path | None) -> str | None:
    """A study that names no method takes that of its start model, whose weights fit no other."""
    method = load_model(model).study.method if model else None
    return method if method in METHODS else None


def starting_from(study: Study, model: Path | None) -> tuple[Study, bytes | None]:
    """The study with the model file's digest in it, and that file's content."""
    if model is None:
        if study.start_from:
            raise InputError(
                f"{study.name} starts from the model whose SHA-256 is {study.start_from}. "
                "Give that file with --start-from, or remove start_from."
            )
        if study.privacy.public_start:
            raise InputError(
                "privacy.public_start is about a start model. Give it with --start-from, or "
                "leave the key out."
            )
        return study, None
    if study.sandwich:
        raise InputError(
            "--start-from does not go with a sandwich: a model file holds one site's layers, or "
            "none. A new site can instead join the finished study, and fit its own."
        )
    earlier = load_model(model).study
    for section in _MUST_MATCH:
        theirs, ours = (
            getattr(each, section).model_dump(mode="json", context=EVERY_KEY)
            for each in (earlier, study)
        )
        for key in ours:
            if ours[key] != theirs[key]:
                raise InputError(
                    f"{model}: its weights are for {section}.{key} = {theirs[key]}, but this "
                    f"study has {ours[key]}. Use that value, or leave out --start-from."
                )
    if study.privacy.epsilon and not (study.privacy.public_start or protects_as(earlier, study)):
        raise InputError(
            f"{model}: it was trained without differential privacy for each {study.privacy.unit}, "
            "so privacy.epsilon would not hold for anyone whom it saw. If it saw none of these "
            "sites' subjects, add --set privacy.public_start=true. Otherwise leave out "
            "--start-from, or privacy.epsilon."
        )
    content = model.read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    if study.start_from not in (None, digest):
        raise InputError(
            f"{model}: not the file that the study's start_from names. "
            "Give that one, or remove start_from."
        )
    return study.model_copy(update={"start_from": digest}), content
