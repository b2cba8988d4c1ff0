"""The systemd units, filled in for this installation and a state folder."""

import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from string import Template

from nasion_protos.base.errors import InputError

UNITS = Path("/etc/systemd/system")
_STATE, _HOMES = Path("/var/lib"), (Path("/home"), Path("/root"))
_PRIVATE_FOLDERS = (Path("/tmp"), Path("/var/tmp"))


def service_user(folder: Path, wanted: str | None) -> str:
    """By default the folder's owner, and never root."""
    with suppress(KeyError):
        if sys.platform != "win32" and wanted is None and folder.stat().st_uid:
            wanted = folder.owner()
    if wanted in ("root", "0") or not re.fullmatch(r"\w[\w.-]*", wanted or "nasion", re.ASCII):
        raise InputError(f'--user "{wanted}": give the name of an unprivileged user.')
    return wanted or "nasion"


def writable(folder: Path) -> str:
    folder = folder.resolve()
    is_hidden = any(map(folder.is_relative_to, _PRIVATE_FOLDERS))  # by PrivateTmp
    return f"{'BindPaths' if is_hidden else 'ReadWritePaths'}={_quoted(folder)}"


def unit_text(
    role: str,
    package: str,
    folder: Path,
    arguments: Sequence[str],
    user: str,
    extra: Sequence[str] = (),
) -> str:
    name, folder = f"nasion-{role}", folder.resolve()
    state = writable(folder)
    if re.fullmatch(rf"{_STATE}/[\w/-]+", folder.as_posix(), re.ASCII):
        state = f"StateDirectory={folder.relative_to(_STATE)}\nStateDirectoryMode=0700"
    own = folder, Path(sys.executable), Path(sys.executable).resolve(), Path(__file__)
    # A site's recordings and its LSL settings often lie in a home folder.
    in_a_home = role == "site" or any(path.is_relative_to(home) for path in own for home in _HOMES)
    verb, *options = arguments
    words = (_quoted(word).replace("$", "$$") for word in (folder, *options))
    return Template((files(package) / f"{name}.service").read_text("utf-8")).substitute(
        command=f"{_quoted(sys.executable)} -P -m nasion {role} {verb} {' '.join(words)}",
        name=name,
        user=user,
        state="\n".join([state, *extra]),
        home="read-only" if in_a_home else "yes",
    )


def _quoted(word: object) -> str:
    if not str(word).isprintable():
        raise InputError(f"{word!r} has a control character, which a unit cannot hold. Rename it.")
    return '"' + re.sub(r'(["\\])', r"\\\1", str(word)).replace("%", "%%") + '"'
