"""packaging/bundle.py and real pip, on tiny wheels in a local folder."""

import hashlib
import json
import os
import re
import runpy
import subprocess
import sys
import tomllib
import zipfile
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PROJECT = Path(__file__).parents[2]
BUILDER = PROJECT / "packaging" / "bundle.py"
CUDA = re.compile("cuda|nvidia|triton")


def write_wheel(folder, name, version="1.0", needs=(), tag="py3-none-any"):
    info = f"{name}-{version}.dist-info"
    lines = ["Metadata-Version: 2.4", f"Name: {name}", f"Version: {version}"]
    lines += ["License-Expression: MIT", *(f"Requires-Dist: {each}" for each in needs)]
    folder.mkdir(exist_ok=True)
    with zipfile.ZipFile(path := folder / f"{name}-{version}-{tag}.whl", "w") as wheel:
        wheel.writestr(f"{info}/METADATA", "\n".join(lines) + "\n")
        wheel.writestr(f"{info}/WHEEL", f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n")
        wheel.writestr(f"{info}/RECORD", "")
    return path


@pytest.fixture
def build(tmp_path):
    index = tmp_path / "index"
    needs = ["torch>=1", "screen[fonts]", 'colours; sys_platform == "win32"']
    root = write_wheel(tmp_path, "nasion", needs=needs)
    write_wheel(index, "screen", needs=['fonts; extra == "fonts"', 'sound; extra == "sound"'])
    write_wheel(index, "screen", "2.0")
    for name in ("fonts", "colours", "algebra"):
        write_wheel(index, name)
    write_wheel(index, "torch", needs=["algebra"], tag="cp311-cp311-win_amd64")
    write_wheel(index, "torch", needs=["cuda"], tag="cp311-cp311-manylinux_2_28_x86_64")
    (tmp_path / "cpu").mkdir()
    cpu = tmp_path / "cpu" / "torch"
    file = write_wheel(cpu, "torch", "1.0+cpu", ["algebra"], "cp311-cp311-manylinux_2_28_x86_64")
    (cpu / "index.html").write_text(f'<!DOCTYPE html><a href="{file.name}">torch</a>')
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PIP_")}
    environment |= {"PIP_CONFIG_FILE": os.devnull, "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
    environment |= {"PIP_FIND_LINKS": str(index), "PIP_INDEX_URL": index.as_uri()}

    def build(*options, pins="torch==1.0 screen==1.0 fonts==1.0 colours==1.0 algebra==1.0"):
        (constraints := tmp_path / "constraints.txt").write_text(pins.replace(" ", "\n"))
        given = f"--wheel={root}", f"--constraints={constraints}", f"--out={tmp_path / 'out'}"
        words = [sys.executable, BUILDER, *options, *given]
        done = subprocess.run(words, env=environment, capture_output=True, text=True)
        assert "Traceback" not in done.stderr
        made = list((tmp_path / "out").iterdir())
        assert len(made) == (done.returncode == 0), done.stderr
        return made[0] if made else done.stderr

    return build


def contents(bundle):
    return sorted("-".join(path.name.split("-")[:2]) for path in (bundle / "wheels").iterdir())


def test_a_windows_bundle_has_what_windows_needs_at_the_pinned_versions(build):
    bundle = build("windows")
    names = "algebra", "colours", "fonts", "nasion", "screen", "torch"
    assert contents(bundle) == [f"{name}-1.0" for name in names]
    bill = json.loads((bundle / "sbom.cdx.json").read_text())
    listed = [bill["metadata"]["component"], *bill["components"]]
    assert {each["hashes"][0]["content"] for each in listed} == {
        hashlib.sha256(path.read_bytes()).hexdigest() for path in (bundle / "wheels").iterdir()
    }
    needs = {each["ref"]: each["dependsOn"] for each in bill["dependencies"]}
    assert needs["pkg:pypi/screen@1.0"] == ["pkg:pypi/fonts@1.0"]


def test_a_linux_bundle_takes_cpu_torch_and_never_the_cuda_build(build, tmp_path):
    assert "pip found no torch==1.0+cpu" in build("linux")
    bundle = build("linux", f"--torch-index={(tmp_path / 'cpu').as_uri()}")
    assert contents(bundle) == [
        "algebra-1.0",
        "fonts-1.0",
        "nasion-1.0",
        "screen-1.0",
        "torch-1.0+cpu",
    ]


def test_a_bedside_bundle_lacks_torch_and_installs_unless_a_wheel_was_changed(build, tmp_path):
    bundle = build("linux", "--bedside")
    assert contents(bundle) == ["fonts-1.0", "nasion-1.0", "screen-1.0"]
    words = [sys.executable, "-m", "pip", "--isolated", "install", "--no-deps"]
    words += ["--target", tmp_path / "installed", "-r", bundle / "requirements.txt"]
    subprocess.run(words, check=True, capture_output=True)
    write_wheel(bundle / "wheels", "fonts", needs=["something-else"])
    assert b"DO NOT MATCH THE HASHES" in subprocess.run(words, capture_output=True).stderr


def test_a_package_without_a_fitting_pin_is_refused(build):
    assert "nasion needs screen. Give its version" in build("windows", pins="torch==1.0")
    assert "needs torch>=1, but constraints.txt has 0.9" in build("windows", pins="torch==0.9")


@pytest.mark.parametrize("platform", ["linux", "windows"])
def test_constraints_pin_all_that_a_bundle_needs(platform):
    builder = runpy.run_path(str(BUILDER))
    markers = builder["Target"](platform).markers | {"extra": ""}
    pins = builder["read_pins"](PROJECT / "constraints.txt")
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text("utf-8"))["project"]
    needed, pending = set(), project["dependencies"]
    while pending:
        need = Requirement(pending.pop())
        name = canonicalize_name(need.name)
        if name not in needed and (not need.marker or need.marker.evaluate(markers)):
            needed.add(name)
            # A bundle has CPU torch, whichever is installed here; and not all is installed here.
            with suppress(PackageNotFoundError):
                pending += [each for each in requires(name) or [] if not CUDA.match(each)]
    assert len(needed) > 50
    assert needed - pins.keys() == set()
