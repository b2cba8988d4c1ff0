"""What `nasion coordinator service` and `nasion site service` share."""

import logging
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

log = logging.getLogger(__name__)

UserOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Who runs it: by default the folder's owner, or nasion."),
]
InstallFlag = Annotated[bool, typer.Option("--install", help="Write it to /etc/systemd/system.")]


def offer_unit(
    role: str,
    package: str,
    folder: Path,
    arguments: Sequence[str],
    user: str | None,
    extra: Sequence[str] = (),
    *,
    install: bool,
) -> None:
    from nasion.cli import systemd_units
    from nasion_protos.base.errors import InputError
    from nasion_protos.base.files import write_whole

    user = systemd_units.service_user(folder, user)
    text = systemd_units.unit_text(role, package, folder, arguments, user, extra)
    if not install:
        print(text, end="")
        return
    if not systemd_units.UNITS.is_dir():
        raise InputError(
            f"{systemd_units.UNITS}: not there, so this machine has no systemd to install for."
        )
    write_whole(file := systemd_units.UNITS / f"nasion-{role}.service", text)
    print(f"Wrote {file}.")
    log.info(
        "Next:\nid %s || useradd --system %s\nchown -R %s: %s\n"
        "systemctl daemon-reload && systemctl enable --now %s",
        *(user, user, user, shlex.quote(str(folder.resolve())), file.name),
    )
