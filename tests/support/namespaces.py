"""Running a command in a network namespace that has nothing but loopback."""

import shutil
import subprocess

import pytest

ISOLATED = [
    "unshare",
    "--map-root-user",
    "--net",
    "sh",
    "-c",
    'ip link set lo up && exec "$@"',
    "-",
]


def has_namespaces():
    return bool(shutil.which("unshare")) and not subprocess.run([*ISOLATED, "true"]).returncode


def require_namespaces():
    if not has_namespaces():
        pytest.skip("needs a network namespace: Linux, unshare and ip")
