"""`nasion.load_study`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, cast

from nasion.extraction import settings as by_key
from nasion.simulation import studies
from nasion_protos.base.errors import InputError
from nasion_protos.study import schema
from nasion_protos.study.file import study_as_toml

Settings = Mapping[str, Any] | Sequence[str]


class Study:
    """A checked study, with every key resolved. `load_study` makes one; `print` shows its TOML."""

    def __init__(self, resolved: schema.Study) -> None:
        self._resolved = resolved

    @property
    def name(self) -> str:
        return self._resolved.name

    @property
    def method(self) -> str:
        return self._resolved.method

    @property
    def classes(self) -> tuple[str, ...]:
        return self._resolved.classes

    def to_toml(self) -> str:
        """As a study file, which `nasion coordinator submit` takes."""
        return study_as_toml(self._resolved)

    def __repr__(self) -> str:
        return self.to_toml()


StudySource = Study | str | os.PathLike[str]


def load_study(
    source: str | os.PathLike[str],
    *,
    method: str | None = None,
    settings: Settings | None = None,
    seed: int | None = None,
) -> Study:
    """Read a study file, or take a built-in task by its name.

    `settings` change keys, as `{"federation.rounds": 50}` or `["federation.rounds=50"]`.
    """
    overrides = as_overrides(settings)
    return Study(
        studies.load_study(as_source(source), method=method, overrides=overrides, seed=seed)
    )


def as_source(source: object) -> str:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"study: give a task's name or a study file, not a {type(source).__name__}."
        )
    return os.fspath(source)


def loaded_already(study: Study, *changes: object) -> schema.Study:
    if any(change is not None for change in changes):
        raise InputError("A loaded study is fixed. Give method, settings and seed to load_study.")
    return study._resolved


def as_overrides(settings: Settings | None) -> list[str]:
    if isinstance(settings, list | tuple):
        return [*map(str, settings)]
    return by_key.as_overrides(cast(Mapping[str, Any], settings))
