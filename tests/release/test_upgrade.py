"""Hospitals upgrade at different times: the last release, really installed, beside today's code.

`make test-upgrade` runs these. The EEG is synthetic.
"""

import json
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nasion.simulation.studies import load_study
from nasion_protos.study.versions import VERSION, version_needed
from tests.release import installed
from tests.release.stored import SITES, unpack
from tests.support.commands import nasion, running, wait_for
from tests.support.federations import free_port

pytestmark = pytest.mark.slow

PATIENCE_S = 600  # a coordinator first builds the study's network
BRIEF = ["federation.rounds=3", "training.steps=8", "training.batch_size=10", "network.width=8"]
OLD_KEYS_ONLY = {
    "plain": ["workload", "privacy.secure_aggregation=false"],
    "secure": ["workload", "privacy.secure_aggregation=true"],
    "noised": ["workload", "privacy.epsilon=8"],
    "split": ["imagery", "method=sandwich", "sandwich.wait_s=300"],
    "printed": ["studies/seizure-channel-set.toml"],
}
ONE_NEWER_KEY = ["workload", "federation.max_wait_s=3600"]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return installed.install(tmp_path_factory.mktemp("release"))


class Mixed:
    """A coordinator "hub" and three sites. Those named in `old` run the release."""

    def __init__(self, root, release, old):
        self.root, self.release, self.old = root, release, {*old}
        self.stored = unpack(root / "stored")
        self._running = {}

    def nasion(self, who, *arguments):
        if who in self.old:
            return self.release.nasion(*arguments, cwd=self.stored)
        return nasion(*arguments, cwd=self.stored).stdout

    def coordinator(self, verb, *arguments):
        return self.nasion("hub", "coordinator", verb, self.root / "hub", *arguments)

    def site(self, site, verb, *arguments):
        return self.nasion(site, "site", verb, self.root / site, *arguments)

    def start(self, name):
        words = ("coordinator", "serve") if name == "hub" else ("site", "run")
        words, log = (*words, self.root / name), self.root / f"{name}.log"
        old = self.release.running("-m", "nasion", *words, log=log)
        self._running[name] = ExitStack()
        self._running[name].enter_context(old if name in self.old else running(*words, log=log))

    def stop(self, *names):
        for name in names or [*self._running]:
            self._running.pop(name).close()

    def upgrade(self, name):
        self.stop(name)
        self.old.remove(name)
        self.start(name)

    def log(self, name):
        return (self.root / f"{name}.log").read_text("utf-8", "replace")

    def study(self):
        return json.loads(self.coordinator("status", "--json"))["studies"][-1]

    def submit(self, name, study, *settings):
        settings = *BRIEF, "federation.min_sites=3", f"name={name}", *settings
        return self.coordinator("submit", study, *(f"--set={each}" for each in settings))

    def finish(self, name, sites=SITES):
        """Until these sites have the study's last model. Any error ends the wait."""
        start = {each: len(self.log(each)) for each in ("hub", *sites)}

        def is_done():
            for each, length in start.items():
                assert "error:" not in self.log(each)[length:], f"{each}: {self.log(each)}"
            return all(f"{name}: done" in self.log(site) for site in sites)

        wait_for(is_done, timeout=PATIENCE_S)
        return self.study()

    def probabilities(self, who, model):
        self.nasion(who, "predict", model, "night.edf", "--out", self.root / "predicted")
        return np.loadtxt(self.root / "predicted" / "night_predictions.tsv", skiprows=1)


@contextmanager
def mixed(root, release, old):
    real = Mixed(root, release, old)
    real.coordinator("init", "--host=127.0.0.1", f"--port={free_port()}")
    try:
        real.start("hub")
        wait_for(lambda: "Listening" in real.log("hub"))
        for site in SITES:
            invitation = real.coordinator("invite", site).strip()
            real.site(site, "join", invitation, f"--data=data/{site}", "--auto-approve")
            real.start(site)
        yield real
    finally:
        real.stop()
    for name in ("hub", *SITES):
        assert "Traceback" not in real.log(name), real.log(name)


@pytest.fixture(scope="module", params=[["north"], ["hub", "north"]], ids=["new-hub", "old-hub"])
def real(request, tmp_path_factory, release):
    """North runs the release, and the other two sites today's code."""
    with mixed(tmp_path_factory.mktemp("mixed"), release, request.param) as real:
        yield real


@pytest.mark.parametrize("name", OLD_KEYS_ONLY)
def test_old_and_new_sites_train_together_in_a_study_that_uses_nothing_new(real, name):
    real.submit(name, *OLD_KEYS_ONLY[name])
    study = real.finish(name)
    assert (study["state"], study["round"]) == ("done", 3)
    assert study["secure_aggregation"] == (name not in ("plain", "split"))
    log = (real.root / "hub" / "audit.jsonl").read_text("utf-8").splitlines()
    closed = [each for each in map(json.loads, log) if each["kind"] == "round closed"]
    assert [each["sites"] for each in closed if each["study"] == study["id"]] == [sorted(SITES)] * 4
    model = real.root / "east" / "model.onnx"
    assert_allclose(
        real.probabilities("north", model), real.probabilities("east", model), atol=2e-4
    )


def test_each_sites_audit_agrees_with_the_coordinator(real):
    real.submit("audited", "workload")
    real.finish("audited")
    for site in SITES:
        real.site(site, "audit", "--coordinator-log", real.root / "hub" / "audit.jsonl")


def test_a_study_with_newer_keys_names_the_site_to_upgrade_and_goes_on_once_it_has(
    tmp_path, release
):
    assert version_needed(load_study("seizure")) == VERSION
    with mixed(tmp_path, release, ["north"]) as real:
        real.submit("newer", "seizure")
        sentence = f"north runs Nasion {installed.VERSION}, but this study needs {VERSION} or later"
        wait_for(lambda: sentence in real.log("hub"), timeout=PATIENCE_S)
        wait_for(lambda: sentence in real.study()["note"])
        assert "south runs" not in real.log("hub")
        # The release's own words, which cannot be changed now.
        advice = "Study 1 needs another version of Nasion. Install the coordinator's version."
        wait_for(lambda: advice in real.log("north"))
        assert advice in json.loads(real.site("north", "status", "--json"))["problem"]
        real.upgrade("north")
        assert real.finish("newer")["sites"].keys() == {*SITES}


def test_a_study_with_newer_keys_runs_without_an_old_site_that_it_does_not_need(tmp_path, release):
    with mixed(tmp_path, release, ["north"]) as real:
        two = "federation.min_sites=2", "privacy.secure_aggregation=false"
        real.submit("newer", *ONE_NEWER_KEY, *two)
        assert real.finish("newer", ["south", "east"])["sites"].keys() == {"south", "east"}
        assert f"north runs Nasion {installed.VERSION}, but this study needs {VERSION}" in real.log(
            "hub"
        )
        real.submit("older", "workload")
        assert real.finish("older")["sites"].keys() == {*SITES}


def test_todays_site_names_the_version_that_a_study_needs(tmp_path, release):
    """It is made to believe that it is older than it is."""
    earlier = (
        "from nasion_protos.study import versions; versions.VERSION = '0.1.5'\n"
        "from nasion.cli import main; main()"
    )
    with mixed(tmp_path, release, []) as real:
        real.stop("north")
        words = "-c", earlier, "site", "run", tmp_path / "north"
        with installed.in_background([sys.executable, *words], tmp_path / "north.log"):
            real.submit("newer", *ONE_NEWER_KEY)
            at_site = f"Study 1 needs Nasion {VERSION} or later, and north runs 0.1.5."
            wait_for(lambda: at_site in real.log("north"))
            at_hub = f"north runs Nasion 0.1.5, but this study needs {VERSION}"
            wait_for(lambda: at_hub in real.log("hub"), timeout=PATIENCE_S)


def test_the_release_refuses_a_model_with_newer_keys_and_says_to_upgrade(tmp_path, release):
    stored = unpack(tmp_path)
    brief = [f"--set={each}" for each in BRIEF]
    nasion("simulate", "seizure", "--site=north=data/north", "--out=new", *brief, cwd=stored)
    with pytest.raises(AssertionError, match=r"(?i)^error: new.model.onnx: .*upgrade"):
        release.nasion("predict", "new/model.onnx", "night.edf", "--out=out", cwd=stored)
