"""Three site processes and a coordinator, over mutual TLS, on synthetic EEG.

They are started once. Every test leaves them running, with no study open.
"""

import json
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion.simulation.studies import load_study
from nasion.workflows.simulate import simulate
from nasion_edge.inference.signed_models import load_checked_model
from nasion_edge.site import status as overview
from nasion_edge.site.state.folder import open_site
from nasion_models.onnx_files.model_file import weights_in
from nasion_protos.study.protections import secured
from tests.support.commands import nasion
from tests.support.federations import federation
from tests.support.lsl_streams import Amplifier, unique_name
from tests.support.synthetic_sites import write_edf, write_site

BRIEF = ["federation.rounds=3", "federation.min_sites=3", "training.steps=4"]
# SCAFFOLD, since both sides then carry state from round to round.
FIRST = [
    *BRIEF,
    *("federation.strategy=scaffold", "federation.holdout=0.3", "training.personalise_steps=5"),
]
SOUTH = ["C3-P3", "C4-P4"]
STREAM = unique_name()


def options(overrides):
    return [f"--set={override}" for override in overrides]


def site_status(real, site):
    return overview.status(open_site(real.root / site))


def activity(real, site):
    return next(each["activity"] for each in real.status()["sites"] if each["name"] == site)


def await_offer_to_east(real):
    def offered():
        studies = site_status(real, "east")["studies"]
        return studies and studies[-1]["id"] == real.study()["id"]

    real.wait_for(offered)


def await_final_models(real):
    done = real.status()["studies"]
    for site in ("north", "south", "east"):
        real.wait_for(lambda site=site: real.log(site).count(": done.") >= len(done))


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("data")
    sites = {
        "north": (["Fp1", "F7", "T3", "T5", "O1"], 250, ["Lovelace", "Hopper", "Noether"]),
        "south": (SOUTH, 128, 2),
        "east": (["C3", "P3", "C4", "P4"], 200, 1),
    }
    found = {
        name: write_site(root / name, labels, rate_hz, subjects=subjects, seed=rate_hz)
        for name, (labels, rate_hz, subjects) in sites.items()
    }
    (found["north"] / "Hopper" / "torn.edf").write_bytes(b"0       not a recording")
    return found


@pytest.fixture(scope="module")
def real(tmp_path_factory, folders):
    with federation(tmp_path_factory.mktemp("federation"), {"south": folders["south"]}) as real:
        real.join("north", folders["north"], "--auto-approve")
        real.run("north", "--stream", STREAM)
        real.join("east", folders["east"])
        real.run("east")
        yield real


@pytest.fixture(scope="module")
def first(real, folders, tmp_path_factory):
    """The first study, in which east hesitates and the coordinator is killed, and its twin."""
    real.submit("seizure", "--seed", 7, *options(FIRST))
    real.wait_for(lambda: real.study()["note"].startswith("Waiting for east. 1 more"))
    await_offer_to_east(real)
    real.wait_for(lambda: activity(real, "east") == "awaiting approval")
    unapproved = SimpleNamespace(
        study=real.study(),
        shown=nasion("site", "status", real.root / "east").stdout,
        read_recordings=(real.root / "east" / "cache").exists(),
    )
    nasion("site", "approve", real.root / "east")
    real.wait_for(lambda: real.study()["round"] >= 1)
    real.kill("coordinator")
    real.serve()
    exported = real.finish()
    await_final_models(real)
    sites = tmp_path_factory.mktemp("sites")
    for site in folders:
        shutil.copytree(real.root / site, sites / site, ignore=shutil.ignore_patterns("*.lock"))

    simulated = tmp_path_factory.mktemp("simulated")
    study = secured(load_study("seizure", overrides=FIRST, seed=7), 3)
    metrics = simulate(study, folders, simulated, lambda *progress: None)
    return SimpleNamespace(
        unapproved=unapproved, exported=exported, sites=sites, simulated=simulated, metrics=metrics
    )


def assert_same_weights(one, other):
    expected, found = weights_in(one.read_bytes()), weights_in(other.read_bytes())
    assert expected
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values, err_msg=name)


def test_export_gives_the_weights_of_simulate_although_the_coordinator_was_killed(first):
    assert first.unapproved.study["secure_aggregation"]
    assert_same_weights(first.simulated / "model.onnx", first.exported)


def test_every_site_keeps_the_exported_model(first, folders):
    for site in folders:
        assert (first.sites / site / "model.onnx").read_bytes() == first.exported.read_bytes()


def test_a_site_is_shown_the_study_and_reads_nothing_until_it_approves(first):
    waiting = first.unapproved
    assert (waiting.study["state"], waiting.study["sites"]) == ("waiting", {})
    assert not waiting.read_recordings
    assert "What leaves this site" in waiting.shown
    assert "nasion site approve" in waiting.shown


def test_status_gives_each_rounds_held_out_scores_beside_those_of_training_alone(real, first):
    status = json.loads(nasion("coordinator", "status", real.coordinator, "--json").stdout)
    study = status["studies"][0]
    assert [study[key] for key in ("name", "state", "round", "rounds")] == ["seizure", "done", 3, 3]
    held_out = {name: site["held_out_subjects"] for name, site in study["sites"].items()}
    assert held_out == {"north": 1, "south": 1, "east": 0}
    losses = {}
    for entry in study["history"]:
        north, south, east = (entry["sites"][name] for name in ("north", "south", "east"))
        assert north["alone"]["loss"] != north["federated"]["loss"]
        assert east["federated"] is east["alone"] is None
        losses[entry["round"]] = north["federated"]["loss"] + south["federated"]["loss"]
    assert list(losses) == [1, 2, 3]
    assert study["best_round"] == min(losses, key=losses.get)
    assert study["history"] == first.metrics["history"]

    shown = nasion("coordinator", "status", real.coordinator).stdout
    assert f"{study['sites']['north']['federated']['auroc']:.2f} / " in shown


def test_a_personalised_model_is_that_of_simulate_and_stays_at_its_site(real, first, folders):
    at_coordinator = [path.read_bytes() for path in real.coordinator.rglob("*.onnx")]
    assert first.exported.read_bytes() in at_coordinator
    for site in folders:
        personal = first.sites / site / "model-personal.onnx"
        assert_same_weights(first.simulated / f"model-{site}.onnx", personal)
        assert personal.read_bytes() not in at_coordinator
        load_checked_model(personal, real.coordinator / "authority.pem", site)


def test_a_bad_file_is_named_at_its_site_and_no_name_reaches_the_coordinator(real, first):
    assert re.search(r"skipped \S*torn\.edf", real.log("north"))
    files = [path for path in real.coordinator.rglob("*") if path.is_file()]
    everything = b"".join(path.read_bytes() for path in [*files, real.root / "coordinator.log"])
    assert b"north" in everything
    assert not re.search(rb"Lovelace|Hopper|Noether|torn\.edf", everything)


def test_a_site_with_a_stream_runs_its_latest_model_on_it(real, first):
    amplifier = Amplifier(SOUTH, 128, name=STREAM)
    amplifier.await_consumer()
    samples = iter(np.split(synthesize(SOUTH, 128, 3000, seed=1), 3000, axis=1))

    def infers():
        amplifier.send(next(samples))
        return re.search(r"\d s .*seizure +\d", real.log("north"))

    real.wait_for(infers)
    amplifier.unplug()


def test_a_second_run_of_a_site_is_refused(real, first):
    assert "already running" in nasion("site", "run", real.root / "south", expect=1).stderr


def test_a_recording_added_during_a_study_is_in_the_next_round(real, first, folders):
    """East, whose folder is away, holds round 0 open. South cannot fetch study 1's model."""
    added = folders["south"] / "newcomer"
    away = folders["east"].with_name("away")
    for model in (real.coordinator / "models" / "study-1").iterdir():
        model.rename(model.with_suffix(".away"))
    next((real.root / "south" / "studies").glob("1-*/model.json")).unlink()

    real.submit("seizure", *options([*BRIEF, "federation.holdout=0"]))
    await_offer_to_east(real)
    folders["east"].rename(away)
    nasion("site", "approve", real.root / "east")
    real.wait_for(lambda: real.study()["note"].startswith("Waiting for east. 1 more of 3"))
    real.wait_for(
        lambda: activity(real, "east") == "unable" and site_status(real, "east")["problem"]
    )
    assert "no such folder" in site_status(real, "east")["problem"]
    assert "no longer has the model of study 1" in site_status(real, "south")["problem"]

    samples = synthesize(SOUTH, 128, 60, seizures=[(30, 20)], seed=9)
    write_edf(added / "night.edf", SOUTH, 128, samples, [(30, 20, "seizure")])
    away.rename(folders["east"])
    real.finish()
    await_final_models(real)

    history = real.folder.store.history(2)
    [use] = json.loads(nasion("site", "subject", real.root / "south", "newcomer", "--json").stdout)[
        "uses"
    ]
    assert (use["study"], use["rounds"]) == (2, [1, 2, 3])
    assert (
        len({(reports["south"].subjects, reports["south"].windows) for reports in history.values()})
        == 1
    )
    assert not (real.root / "south" / "model-personal.onnx").exists()
    for model in (real.coordinator / "models" / "study-1").iterdir():
        model.rename(model.with_suffix(".onnx"))
