"""Plug-ins are installed into a folder that only some processes have on their path."""

import os
import shutil
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nasion.simulation.studies import load_study, plan_for
from nasion_coordinator.state.folder import open_folder
from nasion_edge.site.state.folder import open_site
from nasion_edge.site.state.offers import remember_offer
from nasion_edge.site.status import status
from tests.support.commands import nasion
from tests.support.federations import federation
from tests.support.site_folders import new_site, with_policy
from tests.support.synthetic_sites import write_edf, write_site

EXAMPLES = Path(__file__).parents[2] / "examples"
BRIEF = "--set=federation.rounds=2", "--set=training.steps=3"
FAULTY = """
import torch
from torch import nn

class Net(nn.Module):
    def __init__(self, spec):
        super().__init__()
        self.fault, self.layer = spec.name.partition(".")[2], nn.Linear(spec.columns, 4)
        self.norm = nn.BatchNorm1d(4) if self.fault == "batch-norm" else nn.Identity()

    def forward(self, values, present):
        found = self.norm(self.layer(values).mean(dim=1))
        if self.fault == "branch" and found.sum().item() > 0:
            return -found
        return found[0] if self.fault == "shape" else found
"""


def with_path(folder):
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    return {"env": os.environ | {"PYTHONPATH": path}}


def installed_by_hand(folder, name, source, entry_points):
    """What pip would leave, without the seconds that it takes to build a wheel."""
    (info := folder / f"{name}-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(entry_points)
    (folder / f"{name}.py").write_text(source)
    return with_path(folder)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    project = tomllib.loads((EXAMPLES / "plugin/pyproject.toml").read_text())["project"]
    entry_points = "".join(
        f"[{group}]\n" + "".join(f"{name} = {target}\n" for name, target in entries.items())
        for group, entries in project["entry-points"].items()
    )
    source = (EXAMPLES / "plugin/nasion_example.py").read_text("utf-8")
    assert len(source.splitlines()) < 60
    return installed_by_hand(
        tmp_path_factory.mktemp("example"), "nasion_example", source, entry_points
    )


def train_while_one_declines(root, data, having, lacking, study, *options):
    """The first two sites have the plug-in. Returns the model, the card and the third's problem."""
    with federation(root, serve=having) as real:
        for number, (site, folder) in enumerate(data.items()):
            real.join(site, folder, "--auto-approve")
            real.run(site, **having if number < 2 else lacking)
        unmasked = "--set=privacy.secure_aggregation=false"  # a secure sum takes three
        nasion("coordinator", "submit", real.coordinator, study, unmasked, *options, **having)
        real.wait_for(
            lambda: (
                real.status()["sites"]
                and any(each["activity"] == "declined" for each in real.status()["sites"])
                and status(open_site(root / site))["problem"]
            )
        )
        problem = status(open_site(root / site))["problem"]
        model = real.finish()
        assert real.study()["sites"].keys() == {*data} - {site}
        return model, nasion("coordinator", "card", real.coordinator).stdout, problem


def test_two_sites_train_the_example_a_third_declines_and_the_model_needs_no_package(
    example, tmp_path
):
    data = {
        name: write_site(
            tmp_path / f"{name}-eeg", labels, 128, subjects=2, seed=seed, duration_s=40
        )
        for seed, (name, labels) in enumerate(
            [("a", ["C3-P3"]), ("b", ["C3", "P3", "Cz"]), ("c", ["C4-P4"])]
        )
    }
    model, card, problem = train_while_one_declines(
        tmp_path, data, example, {}, "seizure", "--set=network.name=max-pool", *BRIEF
    )
    assert "it needs the package nasion-example 1.0, and that is not installed here" in problem
    for text in (card, (tmp_path / "a.log").read_text()):
        assert "Plug-ins: nasion-example 1.0, with the network max-pool" in text
    said = nasion("predict", model, data["c"] / "s01/s01.edf", "--out", tmp_path / "out").stdout
    assert "windows: 37" in said


def test_a_policy_that_does_not_allow_a_package_declines_without_importing_it(
    tmp_path, monkeypatch
):
    entry_points = "[nasion.feature_sets]\nexplosive = explosive:features\n"
    installed_by_hand(
        tmp_path / "packages", "explosive", "raise SystemExit('imported')", entry_points
    )
    monkeypatch.syspath_prepend(tmp_path / "packages")
    plan = plan_for(load_study("workload"))
    features = plan.study.features.model_copy(update={"sets": ("explosive",)})
    study = plan.study.model_copy(update={"features": features, "plugins": {"explosive": "1.0"}})
    site = with_policy(new_site(tmp_path / "site").path, 'plugins = ["Other_Package"]')
    offered = remember_offer(site, 1, plan.model_copy(update={"study": study}).model_dump_json())
    assert offered.objections == ["it uses the package explosive (plugins)"]


def test_a_plug_ins_features_are_computed_and_its_version_is_pinned(example, tmp_path):
    times = np.arange(1280) / 128
    path = write_edf(tmp_path / "a.edf", ["C3-P3"], 128, [50 * np.sin(2 * np.pi * 10 * times + 1)])
    nasion("features", path, "--sets=crossings", "--out", tmp_path / "a.csv", **example)
    table = pd.read_csv(tmp_path / "a.csv").filter(like="per_second")
    assert table.iloc[-1, 0] == pytest.approx(20, abs=0.3)
    options = "workload", "--set=features.sets=[crossings]", "--set=plugins.nasion-example='2.0'"
    assert "and this machine has 1.0" in nasion("study", *options, expect=2, **example).stderr


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("batch-norm", "learns from the data without a gradient"),
        ("shape", "not (2, width)"),
        pytest.param("branch", "cannot be exported to ONNX", marks=pytest.mark.slow),
    ],
)
def test_a_network_that_would_fail_later_is_refused_when_it_is_submitted(tmp_path, fault, said):
    having = installed_by_hand(
        tmp_path / "packages", "faulty", FAULTY, "[nasion.networks]\nfaulty = faulty:Net\n"
    )
    nasion("coordinator", "init", tmp_path / "hub", "--host=127.0.0.1", "--port=4000")
    study = "workload", f"--set=network.name=faulty.{fault}"
    assert (
        said in nasion("coordinator", "submit", tmp_path / "hub", *study, expect=2, **having).stderr
    )
    assert not open_folder(tmp_path / "hub").store.studies()


@pytest.mark.slow
def test_pip_installs_the_example_and_a_study_finds_it(tmp_path):
    source = shutil.copytree(EXAMPLES / "plugin", tmp_path / "source")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--target",
        tmp_path / "packages",
        source,
    ]
    subprocess.run(pip, check=True)
    options = "workload", "--set=network.name=max-pool"
    assert (
        'nasion-example = "1.0"'
        in nasion("study", *options, **with_path(tmp_path / "packages")).stdout
    )


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("braindecode"), reason="needs the extra braindecode")
def test_two_sites_train_eegnet_on_real_imagery_and_a_third_declines(real_data, tmp_path):
    data = {
        name: real_data / "imagery" / name for name in ("graz-3", "physionet-64", "physionet-17")
    }
    # The third site has another version, which shadows the real one.
    other = installed_by_hand(tmp_path / "packages", "braindecode", "", "")
    model, card, problem = train_while_one_declines(
        tmp_path, data, {}, other, EXAMPLES / "eegnet.toml", *BRIEF
    )
    assert "it needs the package braindecode" in problem and "braindecode.eegnet" in card
    recording = next(data["physionet-17"].rglob("*.edf"))
    assert (
        "windows" in nasion("predict", model, recording, "--out", tmp_path / "out", **other).stdout
    )
