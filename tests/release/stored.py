"""Unpacking what the last release stored. README.md lists it."""

import tarfile
import tomllib
from pathlib import Path

import tomli_w

from tests.release.installed import VERSION

FIXTURES = Path(__file__).resolve().with_name(f"v{VERSION}")
SITES = ("north", "south", "east")


def unpack(folder):
    with tarfile.open(FIXTURES / "stored.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def set_setting(file, **values):
    """As a user would edit it."""
    file.write_text(tomli_w.dumps(tomllib.loads(file.read_text("utf-8")) | values), "utf-8")
