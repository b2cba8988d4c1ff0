"""Sites with 64, 17 and 3 channels and different classes, on real EEG, through crashes."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nasion_edge.bedside.observations import Window
from nasion_edge.bedside.stream_loop import watch_stream
from nasion_edge.inference.model import load_model
from nasion_edge.inference.predictor import joined, predict_recording
from nasion_edge.recordings.archive.folder import read_recording, scan_folder
from nasion_edge.site.privacy.audit import audit
from nasion_edge.site.state.folder import open_site
from tests.support.commands import nasion, wait_for
from tests.support.federations import federation
from tests.support.lsl_streams import in_background, replaying

SITES = {"physionet-64": 64, "physionet-17": 17, "graz-3": 3}
STUDY = [
    "labels.rest=[T0]",
    "federation.rounds=4",
    "training.steps=25",
    "sandwich.most_repeats=999",
]


@pytest.fixture(scope="module")
def files(real_data, tmp_path_factory):
    """One recording of each site, in a data folder of its own."""
    copies = {}
    for site in SITES:
        path = scan_folder(real_data / "imagery" / site).entries[0].recording.path
        copies[site] = shutil.copy(path, tmp_path_factory.mktemp(site) / path.name)
    return copies


def sent_by(real, site):
    entries = []
    audit(open_site(real.root / site), entries.append, offline=True)
    return entries


def batches_sent(real, site):
    return [entry["round"] for entry in sent_by(real, site) if entry["kind"] == "activations"]


def has_final_model(real, site):
    kept = (real.root / site / "studies").glob("*/model.json")
    return any(json.loads(path.read_text())["final"] for path in kept)


@pytest.fixture(scope="module")
def real(files, tmp_path_factory):
    folders = {site: file.parent for site, file in files.items()}
    with federation(tmp_path_factory.mktemp("federation"), folders) as real:
        real.submit("imagery", "--method=sandwich", *(f"--set={each}" for each in STUDY))
        real.wait_for(lambda: 2 in batches_sent(real, "graz-3"))
        real.kill("graz-3")
        real.wait_for(lambda: 3 in batches_sent(real, "physionet-17"))
        real.kill("coordinator")
        real.checkpoint = real.study()["round"]
        real.sent_before = len(batches_sent(real, "physionet-17"))
        real.run("graz-3")
        real.wait_for(lambda: "keeps trying" in real.log("graz-3"))
        real.serve()
        real.finish()
        real.join("newcomer", folders["graz-3"], "--auto-approve")
        real.run("newcomer")
        real.wait_for(lambda: "nasion coordinator share DIR 1 newcomer" in real.log("newcomer"))
        nasion("coordinator", "share", real.coordinator, 1, "newcomer")
        real.wait_for(lambda: all(has_final_model(real, site) for site in [*SITES, "newcomer"]))
        yield real


def test_killing_a_site_and_then_the_coordinator_loses_only_the_open_round(real):
    assert real.checkpoint == 2
    assert batches_sent(real, "physionet-17")[real.sent_before :] == [3] * 25 + [4] * 25
    trained = [
        {site for site, said in each["sites"].items() if said["training_loss"] is not None}
        for each in real.study()["history"]
    ]
    assert trained[1] == {"physionet-64", "physionet-17"}
    assert trained[0] == trained[3] == {*SITES}


@pytest.mark.parametrize("site", [*SITES, "newcomer"])
def test_each_site_runs_its_own_model_on_a_replayed_stream(site, real, files):
    model, like = load_model(real.root / site / "model.onnx"), site if site in SITES else "graz-3"
    classes = ("left", "right") if like == "graz-3" else ("left", "right", "rest")
    assert (model.study.classes, len(model.study.signal.channels)) == (classes, SITES[like])
    predictions = predict_recording(model, read_recording(files[like]))
    expected, updates = joined(predictions, len(classes)).probabilities[:100], []
    with (
        replaying(files[like]) as name,
        in_background(watch_stream, model, name, on_update=updates.append),
    ):
        wait_for(lambda: sum(isinstance(each, Window) for each in updates) >= 100)
    live = [[*each.probabilities.values()] for each in updates if isinstance(each, Window)]
    assert_allclose(live[:100], expected, atol=1e-4)
    assert np.ptp(expected[:, 0]) > 0.05


def test_a_site_that_joins_afterwards_sends_only_requests(real):
    assert "fitting this site's layers" in real.log("newcomer")
    kinds = [each["kind"] for each in sent_by(real, "newcomer") if "bytes" in each]
    assert kinds
    assert all(kind.startswith(("request", "head", "heart")) for kind in kinds)
