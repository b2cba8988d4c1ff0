"""Which version of Nasion a study needs. Hospitals upgrade at different times."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pydantic import BaseModel

VERSION = "0.2.0"
FIRST_VERSION = "0.1.0"
"""Its sites do not say which version they run."""

_NAMES_SINCE: dict[tuple[str, str], str] = {
    ("features.sets", "discharge"): "0.2.0",
    ("network.name", "top-channels"): "0.2.0",
}
"""Values that a key has taken only since a later version, such as a feature set's name."""


@dataclass(frozen=True)
class Since:
    """Marks a key that a later version added. Its default must mean what happened before it.

    At its default, such a key is left out of the JSON. So a study that uses nothing new keeps
    its hash and its approvals, and an older site can read it.
    """

    version: str


def is_older(version: str, than: str) -> bool:
    return _numbers(version) < _numbers(than)


def plain_version(said: str) -> str:
    """What a peer says that it runs or needs, made fit to show."""
    return said if re.fullmatch(r"[0-9]{1,4}(\.[0-9]{1,4}){2}", said) else FIRST_VERSION


def version_needed(study: BaseModel) -> str:
    return max(newer_settings(study).values(), key=_numbers, default=FIRST_VERSION)


def newer_settings(study: BaseModel) -> dict[str, str]:
    """The keys whose values the first version cannot take, each with the version that can."""
    return dict(sorted(_newer_in(study, ""), key=lambda found: _numbers(found[1])))


def unused_newer_keys(section: BaseModel) -> list[str]:
    return [
        key
        for key, field in type(section).model_fields.items()
        if any(isinstance(mark, Since) for mark in field.metadata)
        and getattr(section, key) == field.default
    ]


def _newer_in(section: BaseModel, prefix: str) -> Iterator[tuple[str, str]]:
    for key, field in type(section).model_fields.items():
        value, path = getattr(section, key), prefix + key
        if value != field.default:
            yield from ((path, mark.version) for mark in field.metadata if isinstance(mark, Since))
        if isinstance(value, BaseModel):
            yield from _newer_in(value, f"{path}.")
        for name in value if isinstance(value, tuple) else (value,):
            if isinstance(name, str) and (path, name) in _NAMES_SINCE:
                yield path, _NAMES_SINCE[path, name]


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, version.split(".")))
