"""A real install of the last release, from the repository's history."""

import os
import site
import subprocess
import sys
import sysconfig
import tempfile
import venv
import zipfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

COMMIT, VERSION = "eb54bc2", "0.1.0"
ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Release:
    python: Path

    def run(self, *arguments, **options):
        """What the release's Python prints."""
        words = [self.python, "-P", *map(str, arguments)]
        options |= {"env": _environment(), "capture_output": True, "encoding": "utf-8"}
        result = subprocess.run(words, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def running(self, *arguments, log):
        return in_background([self.python, "-P", *arguments], log, _environment())

    def nasion(self, *arguments, **options):
        return self.run("-m", "nasion", *arguments, **options)


@contextmanager
def in_background(words, log, environment=None):
    with log.open("ab") as output:
        process = subprocess.Popen(
            [*map(str, words)], stdout=output, stderr=output, env=environment
        )
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def _environment():
    """Today's source must not reach the release, nor the processes that it starts."""
    return {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}


def install(folder):
    """A virtual environment with the release's wheel, which borrows the other packages."""
    venv.create(folder, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", {"base": folder, "platbase": folder})
    packages = Path(paths["purelib"])
    with tempfile.TemporaryDirectory() as scratch:
        archive, source = Path(scratch, "source.zip"), Path(scratch, "source")
        packed = subprocess.run(["git", "-C", ROOT, "archive", f"--output={archive}", COMMIT])
        assert packed.returncode == 0, f"This needs a git clone whose history has {COMMIT}."
        with zipfile.ZipFile(archive) as file:
            file.extractall(source)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
        subprocess.run([*pip, "--target", packages, source], check=True)
    # Python reads no further .pth files there, so an editable install of today's code stays out.
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    release = Release(Path(paths["scripts"], Path(sys.executable).name))
    assert release.nasion("--version").strip() == f"nasion {VERSION}"
    found = release.run("-c", "import nasion_edge; print(nasion_edge.__file__)")
    assert Path(found.strip()).is_relative_to(packages)
    return release
