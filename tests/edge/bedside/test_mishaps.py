"""What befalls real outlets, under a detector that was trained on synthetic seizures."""

import socket
import threading
import time

import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion_edge.bedside import stream_loop
from nasion_edge.bedside.observations import Patient, Problem, State
from nasion_edge.bedside.stream_loop import StreamSettings
from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.inference.alarms import Alarm, alarms_in
from nasion_edge.inference.model import load_model
from nasion_edge.inference.predictor import Predictor
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.streams.finding import find_stream
from nasion_edge.streams.selector import parse_selector
from nasion_protos.base.errors import InputError
from tests.support.commands import wait_for
from tests.support.live_streams import of_kind, seizure_probabilities, watching
from tests.support.lsl_streams import Amplifier, unique_name
from tests.support.models_for_tests import write_trained_model

LABELS = ["Fp1", "F7", "T3", "T5", "O1", "C3"]
RATE = 250
EEG = synthesize(LABELS, RATE, 200, seizures=[(170, 25)], seed=0)
WAITING, WARMING_UP, RUNNING, POOR_SIGNAL, NO_SIGNAL = State


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return load_model(write_trained_model(tmp_path_factory.mktemp("model") / "model.onnx"))


def seconds(start, stop):
    return EEG[:, start * RATE : stop * RATE].copy()


def problems(updates):
    return " ".join(each.text or "" for each in of_kind(Problem, updates))


@pytest.mark.parametrize("seed", range(12))
def test_whoever_the_patient_is_artefacts_raise_no_alarm_and_the_seizure_one(model, seed):
    kinds = [("movement", 40, 12), ("chewing", 75, 14), ("loose electrode", 110, 14)]
    eeg = synthesize(LABELS, RATE, 200, seizures=[(170, 25)], disturbances=kinds, seed=seed)
    found = Predictor(model, identify_channels(LABELS), RATE).push(eeg)
    [alarm] = alarms_in(model.study, found.onsets_s, found.probabilities)
    assert 170 < alarm.raised_s < 195


def test_gaps_jumps_and_faulty_channels_give_their_state_and_only_a_seizure_an_alarm(model):
    amplifier = Amplifier(LABELS, RATE)
    amplifier.clock += 7200  # or a burst that is stamped in the past may be skipped as a backlog
    with watching(model, amplifier.name) as (updates, windows):
        amplifier.await_consumer()
        amplifier.send(seconds(0, 30))
        for start, jump_s in [(30, 10), (45, 3600), (60, -7200)]:
            amplifier.clock += jump_s
            amplifier.send(seconds(start, start + 15))
        rest = seconds(75, 200)
        rest[:, 10 * RATE : 11 * RATE] = np.nan
        rest[1, 30 * RATE : 30 * RATE + 20] = np.nan
        rest[2, 50 * RATE : 80 * RATE] = 312.0
        amplifier.clock += 7200
        amplifier.send(rest)
        seen = windows(27 + 3 * 12 + 122)
    states = [each for each in of_kind(State, updates) if each is not NO_SIGNAL]
    assert states == [WAITING, *[WARMING_UP, RUNNING] * 5, POOR_SIGNAL, RUNNING]
    assert [seen[at].onset_s for at in (26, 27, 39, 51)] == pytest.approx([26, 40, 3655, 3670])
    poor = [seen[63 + second].poor_channels for second in (9, 20, 29, 60, 90)]
    assert poor == [tuple(LABELS), (), ("F7",), ("T3",), ()]
    [raised] = {alarm.raised_s - seen[63].onset_s for alarm in of_kind(Alarm, updates)}
    assert 95 < raised < 110


@pytest.mark.parametrize(
    ("change", "patients"), [({}, 1), ({"source_id": "other"}, 2), ({"subject": "B"}, 2)]
)
def test_a_restarted_outlet_is_the_same_patient_only_if_nothing_differs(model, change, patients):
    amplifier = Amplifier(LABELS, RATE, subject="A")
    with watching(model, amplifier.name) as (updates, windows):
        amplifier.await_consumer()
        amplifier.send(seconds(0, 20))
        windows(17)
        amplifier.unplug()
        wait_for(lambda: updates[-1] is NO_SIGNAL)
        amplifier = Amplifier(LABELS, RATE, name=amplifier.name, **{"subject": "A"} | change)
        amplifier.await_consumer()
        amplifier.send(seconds(0, 20))
        seen = windows(34)
    assert len(of_kind(Patient, updates)) == patients
    is_fresh = seizure_probabilities(seen[17:]) == pytest.approx(
        seizure_probabilities(seen[:17]), rel=1e-3
    )
    assert (seen[17].onset_s == 0) == is_fresh == (patients == 2)
    assert not of_kind(Alarm, updates)


def test_a_namesake_is_never_taken_for_the_patient_until_a_person_says_so(model):
    ours, asked = Amplifier(LABELS, RATE), threading.Event()
    with watching(model, ours.name, new_patient=asked) as (updates, windows):
        ours.await_consumer()
        other = Amplifier(LABELS, RATE, name=ours.name)
        time.sleep(1.2)
        ours.send(seconds(0, 5))
        windows(2)
        ours.unplug()
        wait_for(lambda: "may be another patient, and is ignored" in problems(updates))
        assert of_kind(State, updates)[-1] is NO_SIGNAL
        assert not other.outlet.have_consumers()
        asked.set()
        other.await_consumer()
        other.send(seconds(0, 4))
        assert windows(3)[2].onset_s == 0


def test_of_two_namesakes_neither_is_chosen_unless_the_selector_tells_them_apart(model):
    first = Amplifier(LABELS, RATE, source_id=(serial := unique_name()))
    second = Amplifier(LABELS, RATE, name=first.name)
    with watching(model, first.name) as (updates, _):
        wait_for(lambda: "There are 2 LSL streams" in problems(updates))
    assert of_kind(State, updates) == [WAITING]
    assert not second.outlet.have_consumers()
    selector = f"type=eeg, host={socket.gethostname().upper()},source_id={serial}"
    assert find_stream(selector, 30).uid() == first.outlet.get_info().uid()


def test_long_without_usable_eeg_means_a_new_patient(model, monkeypatch):
    monkeypatch.setattr(stream_loop, "NEW_PATIENT_AFTER_S", 0.5)
    amplifier = Amplifier(LABELS, RATE)
    with watching(model, amplifier.name) as (updates, windows):
        amplifier.await_consumer()
        amplifier.send(seconds(0, 4))
        wait_for(lambda: len(of_kind(Patient, updates)) == 2)
        amplifier.send(seconds(4, 8))
        assert [window.onset_s for window in windows(2)] == [0, 0]


def test_a_converters_counts_give_the_result_of_microvolts(model):
    found = []
    for kind, unit, step_uv in [("float32", None, 1), ("int32", "0.002 uV", 0.002)]:
        amplifier = Amplifier(LABELS, RATE, kind=kind, unit="counts" if unit else "uV")
        with watching(model, amplifier.name, StreamSettings(ReadOptions(unit=unit))) as (
            _,
            windows,
        ):
            amplifier.await_consumer()
            amplifier.send((seconds(165, 180) / step_uv).astype(kind))
            found.append(seizure_probabilities(windows(12)))
    np.testing.assert_allclose(*found, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "wanted", "bed"),
    [
        ("ward 3, bed=x", {"name": "ward 3, bed=x"}, "ward 3, bed=x"),
        ("name=a,b, bed = 4", {"name": "a,b"}, "4"),
        ("type=EEG,host=ward-3", {"type": "EEG", "host": "ward-3"}, "ward-3"),
    ],
)
def test_selectors(text, wanted, bed):
    assert (parse_selector(text).wanted, parse_selector(text).bed) == (wanted, bed)


@pytest.mark.parametrize("text", ["", " ", "bed=4", "host=", "type=a,type=b", "a\nb"])
def test_a_selector_that_selects_nothing_is_refused(text):
    with pytest.raises(InputError, match="selects no stream"):
        parse_selector(text)
