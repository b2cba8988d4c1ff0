"""The command line in an installation that lacks a package, as the bedside bundle does."""

import subprocess
import sys

import pytest

from nasion.cli.failures import explained
from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support.commands import nasion
from tests.support.models_for_tests import write_trained_model
from tests.support.site_folders import new_site
from tests.support.synthetic_sites import write_site

FOR_TRAINING = "torch", "opacus", "onnxscript"
HIDING = """
from importlib.machinery import PathFinder

find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in {} else find(name, *rest)
from nasion.cli import main

main()
"""


def without(modules, *arguments):
    words = [sys.executable, "-c", HIDING.format(modules), *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("missing")
    write_site(folder / "eeg", TEN_TWENTY[:8], 128, subjects=2, seed=1, duration_s=30)
    new_site(folder / "site", 1)
    nasion("coordinator", "init", folder / "hub", "--host=127.0.0.1", "--port=7443")
    return folder


@pytest.mark.parametrize(
    "command",
    [
        "demo --out {}/demo",
        "site run {}/site",
        "coordinator serve {}/hub",
        "simulate seizure --site a={0}/eeg --out {0}/out",
    ],
)
def test_a_command_that_trains_says_that_it_needs_torch(folder, command):
    done = without(FOR_TRAINING, *(word.format(folder) for word in command.split()))
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert "error: This command needs the package torch, which is not" in done.stderr


def test_a_package_is_named_as_pip_knows_it(folder):
    assert "the package grpcio," in without(["grpc"], "site", "run", folder / "site").stderr


def test_predict_needs_nothing_that_the_bedside_bundle_leaves_out(folder):
    model = write_trained_model(folder / "model.onnx")
    done = without(FOR_TRAINING, "predict", model, folder / "eeg/s01/s01.edf", "--out", folder)
    assert done.returncode == 0, done.stderr
    assert (folder / "s01_predictions.tsv").exists()


def test_windows_own_obstacles_are_named(monkeypatch):
    no_runtime = ImportError("DLL load failed while importing onnxruntime_pybind11_state")
    assert "Visual C++ Redistributable" in str(explained(no_runtime))
    monkeypatch.setattr("nasion.cli.failures.sys", type("sys", (), {"platform": "win32"}))
    assert "long paths" in str(explained(FileNotFoundError(2, "Not found", "C:" + "\\a" * 130)))
    assert "long paths" not in str(explained(FileNotFoundError(2, "Not found", "C:\\a")))
