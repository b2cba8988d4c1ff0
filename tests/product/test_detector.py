"""A detector with a false-alarm budget, from a real federation to the bedside."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from nasion import Predictor
from nasion.demo.synthetic import synthesize
from nasion.simulation.studies import load_study
from nasion.workflows.simulate import simulate
from nasion_edge.inference.alarms import Alarm
from nasion_edge.inference.model import load_model
from nasion_edge.recordings.archive.folder import read_recording
from nasion_models.onnx_files.model_file import weights_in
from nasion_protos.study.protections import secured
from tests.support.browser import page_as_shown
from tests.support.commands import nasion, running, wait_for
from tests.support.federations import federation
from tests.support.live_streams import of_kind, watching
from tests.support.lsl_streams import replaying
from tests.support.synthetic_sites import write_event_free_site, write_site

BRIEF = ["federation.rounds=4", "federation.holdout=0.34", "events.false_alarms_per_day=2"]


def as_json(*arguments):
    return json.loads(nasion(*arguments, "--json").stdout)


def trained(root, folders, overrides):
    """The model of a real federation, and what the commands say of it while it runs."""
    with federation(root, folders) as real:
        least = f"federation.min_sites={len(folders)}"
        model = real.train("seizure", *(f"--set={each}" for each in [*overrides, least]))
        real.wait_for(lambda: all(": done." in real.log(site) for site in folders))
        study = secured(load_study("seizure", overrides=[*overrides, least]), len(folders))
        return SimpleNamespace(root=root, folders=folders, model=model, study=study, real=real)


def live_and_predicted_alarms(model, path, out):
    windows = as_json("predict", model, path, "--out", out)["files"][0]["windows"]
    rows = [line.split("\t") for line in (out / f"{path.stem}_events.tsv").read_text().splitlines()]
    predicted = [(float(row[0]), float(row[1])) for row in rows if row[2] == "sz"]
    with replaying(path, speed=200) as name, watching(load_model(model), name) as (updates, seen):
        seen(windows)
        wait_for(lambda: len(of_kind(Alarm, updates)) % 2 == 0)
    ended = [alarm.span(1.0) for alarm in of_kind(Alarm, updates) if alarm.end_s is not None]
    return ended, predicted


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    root = tmp_path_factory.mktemp("detector")
    folders = {
        "north": write_site(root / "n", ["C3", "P3", "C4", "P4"], 200, subjects=6, seed=1),
        "south": write_site(root / "s", ["C3-P3", "C4-P4"], 128, subjects=3, seed=2),
        "sleep": write_event_free_site(
            root / "z", ["C3-A2"], 128, subjects=3, seed=3, duration_s=400
        ),
    }
    return trained(root, folders, BRIEF)


def test_a_federation_with_a_seizure_free_site_gives_the_simulations_weights_and_rule(done):
    metrics = simulate(done.study, done.folders, done.root / "simulated", lambda *_: None)
    real, simulated = (
        path.read_bytes() for path in (done.model, done.root / "simulated/model.onnx")
    )
    assert all(np.array_equal(v, weights_in(simulated)[n]) for n, v in weights_in(real).items())
    status = done.real.study()
    assert status["secure_aggregation"] and status["alarms"] == metrics["alarms"]
    assert status["alarms"]["sites"]["sleep"]["hours"] == pytest.approx(400 / 3600)
    assert status["alarms"]["scores"]["events"] == 3
    for path in (done.model, done.root / "north/model.onnx", done.root / "simulated/model.onnx"):
        assert load_model(path).study.events.model_dump() == status["alarms"]["rule"]


def test_the_approval_names_the_counts_and_the_card_says_that_the_hours_are_too_few(done):
    assert "for each of 90 alarm rules the events caught, the false alarms" in done.real.log(
        "sleep"
    )
    card = nasion("coordinator", "card", done.real.coordinator).stdout
    assert card.index("false alarms a day") < card.index("AUROC")
    assert "hours are too few to show a rate of 2 a day" in card


def test_the_dashboard_leads_with_the_alarm_scores_and_their_curve(done, tmp_path):
    hub, log = done.real.coordinator, tmp_path / "serve.log"
    with running("coordinator", "serve", hub, log=log):
        wait_for(lambda: "Listening" in log.read_text())
        url = nasion("coordinator", "dashboard", hub).stdout.strip()
        page = page_as_shown(url, tmp_path, "--timeout=6000", "--virtual-time-budget=60000")
    body, scores = page.split("<script>")[0], done.real.study()["alarms"]["scores"]
    assert body.index(f"{scores['caught']} of 3") < body.index("held-out AUROC")
    assert 'aria-label="caught against false alarms a day"' in body and "NaN" not in body
    assert "hours are too few to show a rate of 2 a day" in body


def test_score_counts_the_alarms_that_the_sites_counted(done):
    found = as_json("score", done.model, done.folders["north"])
    held_out = json.loads(next(done.root.glob("north/studies/*/held-out.json")).read_text())
    own = [found["subjects"][name] for name in held_out["subjects"]]
    counted = done.real.study()["alarms"]["sites"]["north"]
    for key in ("events", "caught", "false_alarms", "hours"):
        assert sum(each[key] for each in own) == pytest.approx(counted[key])
    assert (found["events"], found["hours"]) == (6, pytest.approx(0.15))
    assert len(found["mistakes"]) == 6 - found["caught"] + found["unmerged_false_alarms"]
    assert found["caught"] >= 5 and 0 < found["median_delay_s"] < 27


def test_score_refuses_a_folder_that_nobody_has_labelled(done, tmp_path):
    write_event_free_site(tmp_path, ["C3-A2"], 128, subjects=1, seed=0, duration_s=20)
    assert as_json("score", done.model, tmp_path)["median_delay_s"] is None
    (tmp_path / "labels.csv").unlink()
    assert "nothing says that" in nasion("score", done.model, tmp_path, expect=2).stderr


def test_a_site_retunes_the_rule_without_training_and_pins_it(done, tmp_path):
    site, tuned = done.root / "sleep", tmp_path / "tuned.onnx"
    options = "--false-alarms-per-day=1000", "--site", site, "--out", tuned
    said = as_json("tune", site / "model.onnx", done.folders["sleep"], *options)
    nasion("site", "pin", site, tuned)
    before, after = load_model(done.model), load_model(site / "model-pinned.onnx")
    assert after.study.events.start_above == said["rule"]["start_above"]
    assert after.study.events.start_above < before.study.events.start_above
    old, new = (weights_in(path.read_bytes()) for path in (done.model, tuned))
    assert all(np.array_equal(value, new[name]) for name, value in old.items())


def test_live_raises_the_alarms_that_predict_does(done, tmp_path):
    site = write_site(tmp_path / "new", ["C3-P3", "C4-P4"], 128, subjects=1, seed=9, duration_s=240)
    live, predicted = live_and_predicted_alarms(done.model, site / "s01/s01.edf", tmp_path)
    assert live == predicted != []


def test_seizure_free_sites_alone_are_refused(done, tmp_path):
    site = f"--site=sleep={done.folders['sleep']}"
    assert (
        "No site has a seizure"
        in nasion("simulate", "seizure", site, "--out", tmp_path, expect=2).stderr
    )


def test_evaluate_leads_with_alarms_and_scores_the_seizure_free_site(done, tmp_path):
    sites = [f"--site={name}={folder}" for name, folder in done.folders.items()]
    brief = "--folds=2", "--seeds=1", "--compare=federated", "--jobs=1", f"--set={BRIEF[0]}"
    said = nasion("evaluate", "seizure", *sites, *brief, "--out", tmp_path).stdout
    assert said.index("false alarms a day") < said.index("AUROC")
    method = json.loads((tmp_path / "metrics.json").read_text())["methods"]["discharge"]
    assert method["averaging"] == "subjects"
    quiet, overall = method["sites"]["sleep"]["alarms"]["federated"], method["alarms"]["federated"]
    assert quiet["hours"] == pytest.approx(1 / 3) and quiet["false_alarms_per_day"]["high"] > 200
    assert (
        overall["events"] == 9 and overall["curve"][0]["caught"] >= overall["curve"][-1]["caught"]
    )
    assert "Caught against false alarms" in (tmp_path / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def model(real_data, tmp_path_factory):
    """The default detector, as the seven real sites train it over gRPC."""
    folders = [*real_data.glob("seizure/*/"), *real_data.glob("background/*/")]
    root = tmp_path_factory.mktemp("seven")
    return trained(root, {folder.name: folder for folder in folders}, []).model


@pytest.mark.slow
@pytest.mark.parametrize("microvolts", [40, 100, 250])
def test_a_steady_tone_in_a_loose_electrode_raises_no_alarm(model, microvolts):
    labels, times_s = ["Fp1", "F7", "T3", "T5", "O1", "C3"], np.arange(60 * 250) / 250
    for hertz in (9, 12, 14, 17, 22):
        eeg = synthesize(labels, 250, 120, seed=hertz)
        eeg[2, -len(times_s) :] += microvolts * np.sin(2 * np.pi * hertz * times_s)
        windows = Predictor(model, channels=labels, rate_hz=250).push(eeg)
        assert all(each.probabilities and not each.alarm for each in windows), hertz


@pytest.mark.slow
def test_seven_real_sites_train_over_grpc_and_live_agrees_on_a_night_and_a_seizure(
    model, real_data, tmp_path
):
    assert load_model(model).card.calibration.scores.hours > 10
    seizure = real_data / "seizure/boston/chb01/chb01_03.edf"
    live, predicted = live_and_predicted_alarms(model, seizure, tmp_path)
    assert live == predicted != []
    # A rule that is far too eager, so that the night has alarms to compare.
    eager, nights = tmp_path / "eager.onnx", real_data / "background/nights-1"
    nasion("tune", model, nights, "--false-alarms-per-day=1000", "--out", eager)
    night = max(nights.glob("ucd013/*.edf"), key=lambda path: read_recording(path).duration_s)
    for each in (model, eager):
        live, predicted = live_and_predicted_alarms(each, night, tmp_path)
        assert live == predicted
    assert predicted
