import json
import os
import subprocess
import sys

import numpy as np
import pylsl
import pytest

from nasion.demo.synthetic import synthesize
from nasion_edge.bedside.observations import State
from nasion_edge.inference.alarms import Alarm
from nasion_edge.inference.model import load_model
from nasion_edge.inference.predictor import joined, predict_recording
from nasion_edge.recorder.bdf_writer import BdfWriter
from nasion_edge.recordings.archive.folder import read_recording
from nasion_edge.recordings.labels.corpora.bids import read_events
from nasion_edge.recordings.recording import Event
from nasion_edge.streams.finding import find_stream
from tests.support.commands import COMMAND, nasion, running, wait_for
from tests.support.live_streams import always, of_kind, seizure_probabilities, watching
from tests.support.lsl_streams import Amplifier, replaying, unique_name
from tests.support.models_for_tests import write_model, write_trained_model
from tests.support.synthetic_sites import write_edf

LABELS = ["Fp1", "F7", "T3", "T5", "O1", "C3"]
EEG = synthesize(LABELS, 250, 60, seizures=[(30, 20)], seed=5)


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    return write_model(tmp_path_factory.mktemp("model") / "model.onnx")


@pytest.fixture(scope="module")
def model(model_file):
    return load_model(model_file)


def assert_replay_into_live_equals_predict(model_file, file, tmp_path, *options):
    nasion("predict", model_file, file, "--out", tmp_path, *options)
    table = np.genfromtxt(tmp_path / f"{file.stem}_predictions.tsv", names=True, delimiter="\t")
    name, duration_s = unique_name(), read_recording(file).duration_s
    arguments = ["live", model_file, "--stream", name, "--json", "--wait", 120, *options]
    with (tmp_path / "imports").open("w") as imports:
        live = subprocess.Popen(
            [*COMMAND, *map(str, [*arguments, "--duration", duration_s])],
            stdout=subprocess.PIPE,
            stderr=imports,
            env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"},
        )
    with live:
        try:
            client = pylsl.StreamInlet(find_stream(f"{name}-probabilities", 120), as_numpy=True)
            described = client.info(30)
            client.open_stream(30)
            with running("replay", file, "--name", name, "--speed", 100, log=tmp_path / "log"):
                lines = [json.loads(line) for line in live.communicate(timeout=120)[0].splitlines()]
        finally:
            live.kill()
    published, stamps = client.pull_chunk(10, len(table))

    assert live.returncode == 0
    assert described.get_channel_labels() == ["background", "seizure"]
    assert described.channel_format() == pylsl.cf_float32
    assert np.ptp(table["p_seizure"]) > 0.01
    np.testing.assert_allclose(published[:, 1], table["p_seizure"], atol=1e-4, rtol=0)
    windows = [line for line in lines if line["type"] == "window"]
    assert [window["onset_s"] for window in windows] == table["onset"].tolist()
    assert [window["timestamp"] for window in windows] == stamps.tolist()
    imported = (tmp_path / "imports").read_text().split()
    assert "onnxruntime" in imported
    assert not {"torch", "scipy.signal", "scipy.stats"} & {*imported}


def test_replay_into_live_gives_the_probabilities_of_predict(model_file, tmp_path):
    file = write_edf(tmp_path / "night.edf", LABELS, 250, EEG)
    # The calibration file needs the settings beside it, and its broken labels must not matter.
    (other := tmp_path / "other").mkdir()
    numbers = [f"Ch{at}" for at in range(len(LABELS))]
    earlier = write_edf(other / "day.edf", numbers, 200, synthesize(LABELS, 200, 30, seed=6))
    lines = (f'{number} = "{label}"' for number, label in zip(numbers, LABELS, strict=True))
    (other / "nasion.toml").write_text("\n".join(["[channels]", *lines]))
    (other / "day_events.tsv").write_text("onset\tduration\teventType\nsoon\t5\tsz\n")
    assert_replay_into_live_equals_predict(model_file, file, tmp_path, "--calibrate", earlier)


def test_replay_into_live_gives_the_probabilities_of_predict_on_real_eeg(
    model_file, real_data, tmp_path
):
    file = min((real_data / "formats" / "edf" / "chbmit").glob("*.edf"))
    assert_replay_into_live_equals_predict(model_file, file, tmp_path)


@pytest.mark.parametrize("speed", [20, 5000])
def test_a_file_with_short_and_long_gaps_gives_the_same_windows_at_any_speed(
    model, tmp_path, speed
):
    writer = BdfWriter(path := tmp_path / "gaps.bdf", LABELS, 250)
    for start_s, part in zip([0, 10.2, 500], np.split(EEG[:, :7500], 3, axis=1), strict=True):
        if start_s:
            writer.skip_to(start_s)
        writer.write(part)
    writer.finish()
    expected = joined(predict_recording(model, read_recording(path)), 2)
    with replaying(path, speed=speed) as name, watching(model, name) as (_, windows):
        seen = windows(len(expected.onsets_s))
    np.testing.assert_allclose([window.onset_s for window in seen], expected.onsets_s, atol=1e-5)
    np.testing.assert_allclose(seizure_probabilities(seen), expected.probabilities[:, 1], atol=1e-4)


def test_a_window_bears_its_last_samples_time_and_a_flat_one_is_not_judged(model):
    amplifier = Amplifier(LABELS, 128)
    with watching(model, amplifier.name) as (updates, windows):
        amplifier.await_consumer()
        stamps = amplifier.send(np.hstack([EEG[:, :640], np.zeros((6, 640))]))
        seen = windows(7)
    np.testing.assert_allclose([w.timestamp for w in seen], stamps[511::128], rtol=0, atol=0.004)
    assert seen[0].probabilities
    assert seen[-1].probabilities is None
    assert State.POOR_SIGNAL in updates


def test_silence_ends_the_alarm_and_an_amplifier_that_returns_is_watched_again(model):
    amplifier = Amplifier(LABELS, 250)
    with watching(always(model, 0.99), amplifier.name) as (updates, windows):
        amplifier.await_consumer()
        amplifier.send(EEG[:, :2500])
        windows(7)
        wait_for(lambda: updates[-1] is State.NO_SIGNAL)
        assert [alarm.end_s for alarm in of_kind(Alarm, updates)][-1] == 10
        amplifier.unplug()
        amplifier = Amplifier(LABELS[:4], 250, name=amplifier.name)
        amplifier.await_consumer()
        amplifier.send(EEG[:4, :1000])
        assert len(windows(8)) == 8
    states = of_kind(State, updates)
    assert states[0] is State.WAITING
    assert states.count(State.RUNNING) >= 2


def test_a_missing_stream_gets_one_message(model_file):
    result = nasion("live", model_file, "--stream", unique_name(), "--wait", 0.1, expect=2)
    assert "No LSL stream named" in result.stderr


def test_several_beds_are_published_and_logged_apart_and_an_empty_one_holds_up_none(tmp_path):
    model, log = write_trained_model(tmp_path / "model.onnx"), tmp_path / "out"
    ill, well = Amplifier(LABELS, 250, source_id=unique_name()), Amplifier(LABELS, 250)
    streams = [f"source_id={ill.outlet.get_info().source_id()},bed={ill.name}/4", well.name, "none"]
    options = [*(f"--stream={each}" for each in streams), "--json", "--log", tmp_path / "events"]
    with running("live", model, *options, log=log) as live:
        markers = pylsl.StreamInlet(find_stream(f"{ill.name}/4-events", 120))
        markers.open_stream(30)
        ill.await_consumer()
        well.await_consumer()
        stamps = ill.send(EEG)
        well.send(synthesize(LABELS, 250, 60, seed=0))
        texts, times = zip(*(markers.pull_sample(60) for _ in range(2)), strict=True)
        wait_for(lambda: log.read_text().count('"type": "window"') == 2 * 57)
        del markers
    assert live.returncode == 0
    assert texts == (["seizure_start"], ["seizure_end"])
    lines = [json.loads(line) for line in log.read_text().splitlines() if line.startswith("{")]
    assert {line["bed"] for line in lines if line["type"] == "alarm"} == {f"{ill.name}/4"}
    assert any("No LSL stream" in line.get("text", "") for line in lines if line["bed"] == "none")

    def logged(amplifier):
        [file] = (tmp_path / "events").glob(f"{amplifier.name}*_events.tsv")
        return read_events(file)

    [seizure] = logged(ill)
    assert (seizure.label, logged(well)) == ("sz", (Event(0, 60, "bckg"),))
    assert 30 <= seizure.onset_s < 38 + load_model(model).study.events.smoothing_s
    edges_s = [seizure.onset_s, seizure.onset_s + seizure.duration_s]
    np.testing.assert_allclose(np.subtract(times, stamps[0]), edges_s, atol=0.01)


def test_live_works_from_the_player_of_mne_lsl(model_file, tmp_path):
    file, name = write_edf(tmp_path / "night.edf", LABELS, 250, EEG), unique_name()
    player = (
        "import sys, mne_lsl.player as p;"
        "player = p.PlayerLSL(sys.argv[1], chunk_size=25, name=sys.argv[2]).start(); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", player, file, name], stdin=subprocess.PIPE
    ) as playing:
        try:
            result = nasion(
                "live", model_file, "--stream", name, "--wait=90", "--duration=6", "--json"
            )
        finally:
            playing.kill()
    windows = [line for line in map(json.loads, result.stdout.splitlines()) if "onset_s" in line]
    assert windows and all(each["probabilities"] and not each["poor_channels"] for each in windows)
    assert "amplitude" not in result.stderr
