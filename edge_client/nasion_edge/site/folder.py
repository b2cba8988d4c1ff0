"""A site's state folder. Its identity is kept apart from its settings, which may be edited."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from cryptography import x509
from cryptography.x509.oid import NameOID
from pydantic import Field

from nasion_edge.recordings.options import ReadOptions, options_from
from nasion_protos.errors import InputError
from nasion_protos.keys import Key, load_key
from nasion_protos.study import Section
from nasion_protos.text import read_toml
from nasion_protos.validation import validated

SETTINGS = "site.toml"
KEY = Path("identity", "site.key")
CERTIFICATE = Path("identity", "site.pem")
AUTHORITY = Path("identity", "authority.pem")
_DAMAGED = "damaged. Restore it, or join with a new folder and a new invitation."


class Settings(Section):
    format: Literal[1] = 1
    coordinator: str = Field(pattern=r"^\S+:\d{1,5}$")
    data: Path
    auto_approve: bool = False
    channels: dict[str, Any] = Field(default_factory=dict)
    recordings: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Site:
    path: Path
    name: str
    coordinator: str
    data: Path
    auto_approve: bool
    options: ReadOptions

    @property
    def model_path(self) -> Path:
        """The latest model of the latest approved study."""
        return self.path / "model.onnx"

    @property
    def personal_model_path(self) -> Path:
        return self.path / "model-personal.onnx"

    @property
    def status_path(self) -> Path:
        return self.path / "status.json"

    @property
    def lock_path(self) -> Path:
        return self.path / "run.lock"


def open_site(path: Path) -> Site:
    file = path / SETTINGS
    if not file.is_file():
        raise InputError(
            f"{path}: not a site's folder. Check the path, or make one with `nasion site join`."
        )
    given = read_toml(file)
    settings = validated(Settings, given, str(file))
    certificate = read_certificate(path / CERTIFICATE)
    name = str(certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)[0].value)
    data = path / settings.data.expanduser()
    options = options_from(given, file)
    return Site(path, name, settings.coordinator, data, settings.auto_approve, options)


def read_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except (ValueError, x509.InvalidVersion) as error:
        raise InputError(f"{path}: {_DAMAGED}") from error


def read_key(path: Path) -> Key:
    try:
        return load_key(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path}: {_DAMAGED}") from error


def read_notes(path: Path) -> dict[str, Any]:
    """One of the small JSON files in which a site notes its progress; empty if there is none."""
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except ValueError as error:
        raise InputError(f"{path}: damaged. Delete it, and it is made anew.") from error
