"""Dask runs only in a network namespace that has nothing but loopback."""

import importlib.util
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from nasion.evaluation.design import Design
from nasion.evaluation.runs.cluster import WorkerEnvironment
from nasion.evaluation.runs.keys import code_digest
from nasion.simulation.studies import load_study
from nasion.workflows.evaluate import evaluate
from nasion_protos.base.errors import InputError
from tests.support.namespaces import ISOLATED, require_namespaces
from tests.support.synthetic_sites import write_site

TINY = ["federation.rounds=2", "training.steps=8", "training.batch_size=32"]


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    if not importlib.util.find_spec("distributed"):
        pytest.skip("needs Dask: install nasion[cluster]")
    require_namespaces()
    folder = tmp_path_factory.mktemp("cluster")
    sites = {
        name: write_site(folder / name, ["C3", "P3"], 128, subjects=3, seed=seed, duration_s=60)
        for seed, name in enumerate(["north", "south"], start=10)
    }
    arguments = ["evaluate", "seizure", "--folds=3", "--seeds=2", "--no-report"]
    arguments += [f"--site={name}={path}" for name, path in sites.items()]
    arguments += [f"--set={each}" for each in TINY]
    with subprocess.Popen(
        [*ISOLATED, sys.executable, "-m", "tests.product.cluster_scenario", folder, *arguments],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            printed, logged = process.communicate(timeout=900)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, logged
    assert "Traceback" not in logged, logged
    return folder, sites, json.loads(printed)


def test_a_cluster_that_loses_a_worker_midway_gives_what_this_machine_gives(scenario, tmp_path):
    folder, sites, seen = scenario
    log = (folder / "nasion.log").read_text()
    assert seen["exit code"] == 0, log
    assert "Traceback" not in log
    (found,) = json.loads((folder / "out" / "metrics.json").read_text())["methods"].values()
    assert 0 < seen["stored at the kill"] < len(found["runs"])
    assert seen["jobs of the victim"] > 0
    assert seen["workers left"] == 1

    study = load_study("seizure", overrides=TINY)
    local = evaluate([study], sites, tmp_path, Design(3, seeds=2), jobs=1, report=False)
    assert found["sites"] == local["methods"][study.method]["sites"]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("unreachable", "no scheduler answered"),
        ("no address", "neither an address nor a file"),
        ("unshared", "elsewhere: a worker of the cluster does not see this folder"),
        ("lost", "the scheduler is gone"),
    ],
)
def test_a_cluster_that_cannot_be_used_gives_one_message(scenario, case, message):
    assert message in scenario[2][case]


def test_a_worker_refuses_other_code_and_a_folder_that_only_has_the_same_name(tmp_path):
    marker = tmp_path / "marker"
    with pytest.raises(InputError, match="does not see this folder"):
        WorkerEnvironment(code_digest(), (tmp_path,), (marker,)).require()
    marker.touch()
    WorkerEnvironment(code_digest(), (tmp_path,), (marker,)).require()
    with pytest.raises(InputError, match="another version of Nasion"):
        WorkerEnvironment("other", (tmp_path,), (marker,)).require()
