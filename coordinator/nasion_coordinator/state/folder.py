"""The coordinator's state folder."""

import ipaddress
import re
import secrets
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import tomli_w
from pydantic import AfterValidator, Field

from nasion_coordinator.state.authority import SITE_LIFE, Authority, new_authority, read_authority
from nasion_coordinator.state.store import Store
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import make_private_folder, restrict_to_owner, write_whole
from nasion_protos.base.text import read_toml
from nasion_protos.base.validation import validated
from nasion_protos.study.schema import Section
from nasion_protos.trust.audit_log import AuditLog
from nasion_protos.trust.keys import certificate_pem, key_bytes
from nasion_protos.trust.signatures import Signer
from nasion_protos.wire.transport import address_of, is_loopback

_SETTINGS = "coordinator.toml"


def _host(host: str) -> str:
    try:
        return str(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        if re.fullmatch(r"[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*", host):
            return host.lower()
    raise ValueError(f'"{host}" is not a host name or an IP address. Leave out any scheme or port')


def _reachable_host(host: str) -> str:
    if _host(host) in ("0.0.0.0", "::"):
        raise ValueError(f"sites cannot dial {host}. Give the name or address that they will use")
    return _host(host)


class Settings(Section):
    format: Literal[1] = 1
    hosts: tuple[Annotated[str, AfterValidator(_reachable_host)], ...] = Field(min_length=1)
    """The names that sites dial. Invitations carry the first."""
    port: int = Field(ge=1, le=65535)
    listen: Annotated[str, AfterValidator(_host)] | None = None
    keep_rounds: int = Field(100, ge=2)
    dashboard_listen: Annotated[str, AfterValidator(_host)] = "127.0.0.1"
    dashboard_port: int | None = Field(None, ge=0, le=65535)
    """By default the one after `port`. 0 turns the dashboard off."""
    certificate_days: float = Field(SITE_LIFE.days, gt=0, le=3650)

    @property
    def web_port(self) -> int:
        return (self.port + 1) % 2**16 if self.dashboard_port is None else self.dashboard_port

    @property
    def site_life(self) -> timedelta:
        return timedelta(days=self.certificate_days)

    @property
    def address(self) -> str:
        return address_of(self.hosts[0], self.port)

    @property
    def listen_address(self) -> str:
        only_local = all(map(is_loopback, self.hosts))
        return address_of(self.listen or (self.hosts[0] if only_local else "::"), self.port)


@dataclass(frozen=True)
class Folder:
    path: Path
    settings: Settings
    store: Store

    def authority(self) -> Authority:
        return read_authority(self.path / "authority.pem", self.path / "authority.key")

    @cached_property
    def signer(self) -> Signer:
        return self.authority().new_signer()

    @cached_property
    def log(self) -> AuditLog:
        return AuditLog(self.path / "audit.jsonl")

    def record(self, kind: str, **details: object) -> None:
        self.log.add({"kind": kind, **details}, durable=True)

    def dashboard_token(self) -> str:
        if not (file := self.path / "dashboard.token").exists() or not file.read_bytes().strip():
            write_whole(file, secrets.token_urlsafe(24), private=True)
        return file.read_text("ascii", "replace").strip()

    def stored_rounds(self, study: int) -> list[int]:
        """Those whose model is on disk."""
        files = self.model_path(study, 0).parent.glob("round-*.onnx")
        return sorted(int(file.stem[6:]) for file in files if file.stem[6:].isdecimal())

    def start_path(self, digest: str) -> Path:
        """The earlier model that a study starts from."""
        return self.path / "starts" / f"{digest}.onnx"

    def model_path(self, study: int, round: int) -> Path:
        return self.path / "models" / f"study-{study}" / f"round-{round}.onnx"

    @property
    def lock_path(self) -> Path:
        return self.path / "serve.lock"


def create_folder(
    path: Path, hosts: list[str], port: int, listen: str | None, authority: Authority | None = None
) -> Settings:
    settings = validated(Settings, {"hosts": hosts, "port": port, "listen": listen}, "init")
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        found = "already a coordinator" if (path / _SETTINGS).exists() else "not an empty folder"
        raise InputError(f"{path}: {found}. Nothing was changed; choose a new folder.")
    make_private_folder(path)
    restrict_to_owner(path)
    authority = authority or new_authority()
    write_whole(path / "authority.key", key_bytes(authority.key), private=True)
    write_whole(path / "authority.pem", certificate_pem(authority.certificate))
    write_whole(path / "dashboard.token", secrets.token_urlsafe(24), private=True)
    Store.create(path / "state.sqlite")
    write_whole(path / _SETTINGS, tomli_w.dumps(settings.model_dump(exclude_none=True)))
    return settings


def open_folder(path: Path) -> Folder:
    file = path / _SETTINGS
    if not file.is_file():
        raise InputError(
            f"{path}: not a coordinator's folder. Check the path, or make one with "
            "`nasion coordinator init`."
        )
    return Folder(
        path, validated(Settings, read_toml(file), str(file)), Store(path / "state.sqlite")
    )
