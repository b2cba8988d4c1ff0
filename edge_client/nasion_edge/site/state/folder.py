"""A site's state folder. Its identity is kept apart from its settings, which may be edited."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from cryptography import x509
from pydantic import Field

from nasion_edge.recorder.quota import Storage
from nasion_edge.recordings.options import ReadOptions, options_from
from nasion_edge.site.state.policy import Policy
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import read_toml
from nasion_protos.base.validation import validated
from nasion_protos.study.schema import Section
from nasion_protos.trust.keys import Key, load_key, role_and_name
from nasion_protos.trust.signatures import Signer

SETTINGS = "site.toml"
AUDIT = "audit.jsonl"
KEY = Path("identity", "site.key")
CERTIFICATE = Path("identity", "site.pem")
AUTHORITY = Path("identity", "authority.pem")
_DAMAGED = "damaged. Restore it, or join again in this folder with a new invitation."


class Settings(Section):
    format: Literal[1] = 1
    coordinator: str = Field(pattern=r"^\S+:\d{1,5}$")
    data: Path
    auto_approve: bool = False
    cores: int | None = Field(None, ge=1)
    cache_gb: float | None = Field(None, gt=0)
    policy: Policy = Policy()
    storage: Storage = Storage()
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
    policy: Policy
    storage: Storage
    cores: int | None = None
    """For computing features; by default all."""
    cache_gb: float | None = None

    @property
    def already_running(self) -> str:
        return f"{self.path}: this site is already running. Stop it first."

    @property
    def model_path(self) -> Path:
        """The latest model of the latest approved study."""
        return self.path / "model.onnx"

    @property
    def personal_model_path(self) -> Path:
        return self.path / "model-personal.onnx"

    @property
    def accepted_model_path(self) -> Path:
        return self.path / "model-accepted.onnx"

    @property
    def pinned_model_path(self) -> Path:
        return self.path / "model-pinned.onnx"

    @property
    def bedside_model_path(self) -> Path | None:
        return next(filter(Path.exists, [self.pinned_model_path, self.accepted_model_path]), None)

    @property
    def monitor_address_path(self) -> Path:
        return self.path / "monitor.url"

    @property
    def status_path(self) -> Path:
        return self.path / "status.json"

    @property
    def audit_path(self) -> Path:
        return self.path / AUDIT

    @property
    def ledger_path(self) -> Path:
        return self.path / "ledger.sqlite"

    @property
    def cache_path(self) -> Path:
        return self.path / "cache"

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
    name = role_and_name(read_certificate(path / CERTIFICATE))[1]
    data = path / settings.data.expanduser()
    options = options_from(given, file)
    return Site(
        path,
        name,
        settings.coordinator,
        data,
        settings.auto_approve,
        options,
        settings.policy,
        settings.storage,
        settings.cores,
        settings.cache_gb,
    )


@dataclass(frozen=True)
class Identity:
    signer: Signer
    authority: x509.Certificate


def read_identity(site: Site) -> Identity:
    signer = Signer(read_key(site.path / KEY), read_certificate(site.path / CERTIFICATE))
    return Identity(signer, read_certificate(site.path / AUTHORITY))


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
