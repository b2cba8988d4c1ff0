"""Build a folder from which Nasion installs without a network: `make bundle PLATFORM=windows`.

The packages are those that pyproject.toml needs, at the versions of constraints.txt. pip fetches
them from the index that it is set up for. It cannot choose them, since it judges a requirement's
conditions by the machine that it runs on, and not by the one that the bundle is for.
"""

import argparse
import hashlib
import json
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from email.message import Message
from email.parser import BytesParser
from pathlib import Path
from urllib.parse import quote

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PROJECT = Path(__file__).resolve().parents[1]
ONLY_FOR_TRAINING = {"torch", "opacus", "onnxscript"}
NEWEST_GLIBC_MINOR = 35  # what pylsl's wheel needs


class BundleError(Exception):
    pass


@dataclass(frozen=True)
class Platform:
    tags: list[str]
    markers: dict[str, str]
    install: str


PLATFORMS = {
    "linux": Platform(
        [f"manylinux_2_{minor}_x86_64" for minor in range(NEWEST_GLIBC_MINOR, 4, -1)]
        + ["manylinux2014_x86_64"],
        {
            "os_name": "posix",
            "sys_platform": "linux",
            "platform_system": "Linux",
            "platform_machine": "x86_64",
        },
        "python{python} -m venv /opt/nasion\n"
        "/opt/nasion/bin/python -m pip install --no-deps -r requirements.txt\n"
        "/opt/nasion/bin/nasion --version",
    ),
    "windows": Platform(
        ["win_amd64"],
        {
            "os_name": "nt",
            "sys_platform": "win32",
            "platform_system": "Windows",
            "platform_machine": "AMD64",
        },
        "py -{python} -m venv C:\\nasion\n"
        "C:\\nasion\\Scripts\\python -m pip install --no-deps -r requirements.txt\n"
        "C:\\nasion\\Scripts\\nasion --version",
    ),
}

_README = """\
Nasion {version} for {platform} on x86-64, with Python {python}. {purpose}
Nasion is research software, and not a medical device.

To install it, run these commands in this folder. They need no network.

{install}

pip refuses any wheel whose SHA-256 differs from the one in requirements.txt.
sbom.cdx.json lists the packages, with their versions, licences and hashes, as CycloneDX 1.6.
"""


@dataclass(frozen=True)
class Wheel:
    file: str
    sha256: str
    metadata: Message

    @classmethod
    def read(cls, path: Path) -> "Wheel":
        with zipfile.ZipFile(path) as archive:
            [name] = (n for n in archive.namelist() if re.fullmatch(r"[^/]+-info/METADATA", n))
            metadata = BytesParser().parsebytes(archive.read(name), headersonly=True)
        with path.open("rb") as file:
            return cls(path.name, hashlib.file_digest(file, "sha256").hexdigest(), metadata)

    @property
    def name(self) -> str:
        return canonicalize_name(self.metadata["Name"])

    @property
    def version(self) -> str:
        return self.metadata["Version"]

    @property
    def purl(self) -> str:
        return f"pkg:pypi/{self.name}@{quote(self.version)}"

    def requirements(self, markers: dict[str, str], extras: Iterable[str]) -> list[Requirement]:
        settings = [markers | {"extra": extra} for extra in ("", *extras)]
        return [
            each
            for each in map(Requirement, self.metadata.get_all("Requires-Dist", []))
            if each.marker is None or any(map(each.marker.evaluate, settings))
        ]


@dataclass(frozen=True)
class Target:
    platform: str
    python: str = "3.11"
    bedside: bool = False
    extras: tuple[str, ...] = ()
    torch_index: str | None = None

    @property
    def markers(self) -> dict[str, str]:
        return PLATFORMS[self.platform].markers | {
            "python_version": self.python,
            "python_full_version": f"{self.python}.0",
            "implementation_name": "cpython",
            "platform_python_implementation": "CPython",
        }


def read_pins(constraints: Path) -> dict[str, str]:
    pins = re.findall(r"^([\w.-]+)==(\S+)", constraints.read_text("utf-8"), re.MULTILINE)
    return {canonicalize_name(name): version for name, version in pins}


def _pip(*arguments: object, otherwise: str) -> None:
    command = [sys.executable, "-m", "pip", *map(str, arguments), "--quiet", "--no-deps"]
    if subprocess.run(command).returncode:
        raise BundleError(otherwise)


def _download(pins: dict[str, str], target: Target, wheels: Path) -> None:
    fetch = ["download", "--dest", wheels, "--only-binary=:all:", "--implementation=cp"]
    fetch += [f"--python-version={target.python}"]
    fetch += [f"--platform={tag}" for tag in PLATFORMS[target.platform].tags]
    wanted = {name: f"{name}=={version}" for name, version in pins.items()}
    # PyPI's torch for Linux is the CUDA build, of several gigabytes. That for Windows is not.
    if target.platform == "linux" and (torch := wanted.pop("torch", None)):
        index = [f"--index-url={target.torch_index}"] if target.torch_index else []
        advice = "Name an index that has it with TORCH_INDEX, as docs/install.md shows."
        _pip(*fetch, *index, f"{torch}+cpu", otherwise=f"pip found no {torch}+cpu. {advice}")
    if wanted:
        failure = f"pip could not fetch a wheel for {target.platform} and Python {target.python}."
        _pip(*fetch, *wanted.values(), otherwise=f"{failure} Its message above says which.")


def collect(
    root: Wheel, target: Target, pins: dict[str, str], wheels: Path
) -> list[tuple[Wheel, list[Wheel]]]:
    """Fetch all that `root` needs into `wheels`. Returns each wheel with those that it needs."""
    found, extras = {root.name: root}, {root.name: set(target.extras)}
    left_out = ONLY_FOR_TRAINING if target.bedside else set()

    def needs(name: str) -> list[tuple[str, Requirement]]:
        each = found[name].requirements(target.markers, extras[name])
        named = [(canonicalize_name(need.name), need) for need in each]
        return [pair for pair in named if name != root.name or pair[0] not in left_out]

    while True:
        edges = [(owner, *pair) for owner in found for pair in needs(owner)]
        asked = sum(map(len, extras.values()))
        for owner, name, need in edges:
            if name in left_out:
                raise BundleError(f"{owner} needs {name}, which a bedside bundle leaves out.")
            if name not in pins:
                raise BundleError(f"{owner} needs {name}. Give its version in constraints.txt.")
            if not need.specifier.contains(pins[name], prereleases=True):
                raise BundleError(f"{owner} needs {need}, but constraints.txt has {pins[name]}.")
            extras.setdefault(name, set()).update(need.extras)
        missing = extras.keys() - found.keys()
        if not missing and asked == sum(map(len, extras.values())):
            break
        _download({name: pins[name] for name in sorted(missing)}, target, wheels)
        known = {wheel.file for wheel in found.values()}
        fetched = (Wheel.read(path) for path in wheels.iterdir() if path.name not in known)
        found |= {wheel.name: wheel for wheel in fetched}
    return [(found[n], [found[m] for m in sorted(dict(needs(n)))]) for n in sorted(found)]


def _component(wheel: Wheel, kind: str) -> dict[str, object]:
    component: dict[str, object] = {
        "type": kind,
        "bom-ref": wheel.purl,
        "name": wheel.name,
        "version": wheel.version,
        "purl": wheel.purl,
        "hashes": [{"alg": "SHA-256", "content": wheel.sha256}],
    }
    classifiers = wheel.metadata.get_all("Classifier", [])
    names = [each.rpartition(" :: ")[2] for each in classifiers if each.startswith("License ::")]
    names = names or str(wheel.metadata.get("License", "")).strip().splitlines()[:1]
    if expression := wheel.metadata["License-Expression"]:
        component["licenses"] = [{"expression": expression}]
    elif names:
        component["licenses"] = [{"license": {"name": name}} for name in names]
    return component


def bill_of_materials(root: Wheel, graph: list[tuple[Wheel, list[Wheel]]]) -> dict[str, object]:
    """Without a date or a serial number, so that the same wheels give the same file."""
    return {
        "bomFormat": "CycloneDX",
        "specVersion": "1.6",
        "version": 1,
        "metadata": {"component": _component(root, "application")},
        "components": [_component(wheel, "library") for wheel, _ in graph if wheel is not root],
        "dependencies": [
            {"ref": wheel.purl, "dependsOn": [each.purl for each in needed]}
            for wheel, needed in graph
        ],
    }


def build(target: Target, out: Path, wheel: Path | None, constraints: Path) -> Path:
    """The bundle's folder, below `out`. It appears only once it is whole."""
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=out) as scratch:
        (wheels := Path(scratch, "bundle", "wheels")).mkdir(parents=True)
        failure = "pip could not build Nasion's wheel."
        _pip("wheel", "--wheel-dir", wheels, wheel or PROJECT, otherwise=failure)
        [root] = map(Wheel.read, wheels.iterdir())
        offered = root.metadata.get_all("Provides-Extra", [])
        if unknown := [extra for extra in target.extras if extra not in offered]:
            raise BundleError(f"There is no extra {unknown[0]}. Choose from: {', '.join(offered)}.")
        kind = ["bedside"] * target.bedside + sorted(target.extras)
        words = [root.name, root.version, *kind, target.platform, f"py{target.python}"]
        if (folder := out / "-".join(words)).exists():
            raise BundleError(f"{folder} exists already. Delete it, or move it away.")
        graph = collect(root, target, read_pins(constraints), wheels)
        lines = ["--no-index", "--find-links wheels", "--require-hashes"]
        lines += [f"{w.name}=={w.version} --hash=sha256:{w.sha256}" for w, _ in graph]
        texts = {
            "requirements.txt": "\n".join(lines) + "\n",
            "sbom.cdx.json": json.dumps(bill_of_materials(root, graph), indent=2) + "\n",
            "README.txt": _README.format(
                version=root.version,
                platform=target.platform.title(),
                python=target.python,
                purpose="It only runs models." if target.bedside else "It trains and runs models.",
                install=PLATFORMS[target.platform].install.format(python=target.python),
            ),
        }
        for name, text in texts.items():
            (wheels.parent / name).write_text(text, "utf-8")
        return wheels.parent.rename(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description="Build an offline bundle of Nasion.")
    parser.add_argument("platform", choices=PLATFORMS)
    parser.add_argument("--bedside", action="store_true", help="only run models, without torch")
    parser.add_argument("--python", default="3.11", help="the workstation's version (3.11)")
    parser.add_argument("--extra", action="append", default=[], help="also this extra")
    parser.add_argument("--torch-index", metavar="URL", help="has torch's CPU build for Linux")
    parser.add_argument("--wheel", type=Path, help="Nasion's wheel; by default it is built")
    parser.add_argument("--constraints", type=Path, default=PROJECT / "constraints.txt")
    parser.add_argument("--out", type=Path, default=Path("dist"), help="where it goes (dist)")
    given = parser.parse_args()
    if not re.fullmatch(r"3\.\d+", given.python):
        parser.error(f"--python {given.python}: give two numbers, such as 3.11.")
    target = Target(
        given.platform, given.python, given.bedside, tuple(given.extra), given.torch_index
    )
    try:
        folder = build(target, given.out, given.wheel, given.constraints)
    except (BundleError, OSError) as error:
        sys.exit(f"error: {error}")
    sizes = [path.stat().st_size for path in (folder / "wheels").iterdir()]
    digest = hashlib.sha256((folder / "requirements.txt").read_bytes()).hexdigest()
    print(f"{folder}: {len(sizes)} wheels, {sum(sizes) / 1e6:.0f} MB")
    print(f"SHA-256 of its requirements.txt: {digest}")


if __name__ == "__main__":
    main()
