"""Changing models while a stream runs."""

from dataclasses import replace

import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion_edge.bedside.observations import Problem
from nasion_edge.inference.alarms import Alarm
from nasion_edge.inference.model import load_model
from tests.support.commands import wait_for
from tests.support.live_streams import always, of_kind, seizure_probabilities, watching
from tests.support.lsl_streams import Amplifier
from tests.support.models_for_tests import write_model

LABELS = ["Fp1", "F7", "T3", "T5", "O1", "C3"]
EEG = synthesize(LABELS, 250, 120, seed=5)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return load_model(write_model(tmp_path_factory.mktemp("model") / "model.onnx"))


def with_another_band(model):
    signal = model.study.signal.model_copy(update={"band_hz": (1.0, 30.0)})
    study = model.study.model_copy(update={"signal": signal})
    return replace(model, card=model.card.model_copy(update={"study": study}))


def run_through(schedule, duration_s):
    """`schedule` maps a second to the model that is newest from then on."""
    amplifier, newest = Amplifier(LABELS, 250), [schedule[0]]
    with watching(lambda: newest[-1], amplifier.name) as (updates, windows):
        amplifier.await_consumer()
        for second, samples in enumerate(np.split(EEG[:, : duration_s * 250], duration_s, axis=1)):
            newest.append(schedule.get(second, newest[-1]))
            amplifier.send(samples)
            if second + 1 in schedule or second % 4 == 3:
                windows(second - 2)
        seen = windows(duration_s - 3)
    assert [window.onset_s for window in seen] == list(range(duration_s - 3))
    return seizure_probabilities(seen), updates


def test_swaps_in_a_flood_of_samples_lose_no_window(model):
    amplifier, models = Amplifier(LABELS, 250), [always(model, 0.25), always(model, 0.5)]

    def another_each_time():
        models.reverse()
        return models[0]

    with watching(another_each_time, amplifier.name) as (_, windows):
        amplifier.await_consumer()
        for _ in range(5):
            amplifier.send(EEG)
        seen = windows(597)
    assert [window.onset_s for window in seen] == list(range(597))
    assert set(seizure_probabilities(seen)) == {0.25, 0.5}


def test_a_newer_model_takes_over_between_two_windows_and_an_alarm_goes_on(model):
    found, updates = run_through({0: always(model, 0.875), 20: always(model, 1.0)}, 30)
    assert found == [0.875] * 17 + [1.0] * 10
    assert [alarm.end_s for alarm in of_kind(Alarm, updates)] == [None, 30]


@pytest.mark.parametrize("fault", [None, np.nan])
@pytest.mark.parametrize("vary", [lambda model: model, with_another_band])
def test_a_model_that_fails_leaves_the_old_one_running(model, fault, vary, caplog):
    found, _ = run_through({0: always(model, 0.25), 6: vary(always(model, fault))}, 50)
    assert set(found) == {0.25}
    assert caplog.text.count("is not used, and the old goes on") == 1


def test_another_signal_path_takes_over_once_it_has_warmed_up(model):
    found, _ = run_through({0: always(model, 0.25), 6: with_another_band(always(model, 0.5))}, 50)
    assert found == sorted(found)
    assert found[:35] == [0.25] * 35
    assert found[-1] == 0.5


def test_it_does_not_take_over_during_an_alarm(model):
    found, _ = run_through({0: always(model, 1.0), 6: with_another_band(always(model, 0.5))}, 50)
    assert set(found) == {1.0}


def test_without_a_model_samples_are_passed_on_and_the_first_model_starts_at_once(model):
    amplifier, newest, chunks = Amplifier(LABELS, 250), [None], []
    with watching(lambda: newest[-1], amplifier.name, on_samples=chunks.append) as (
        updates,
        windows,
    ):
        amplifier.await_consumer()
        amplifier.send(EEG[:, :2500])
        wait_for(lambda: sum(len(chunk.stamps) for chunk in chunks) == 2500)
        newest.append(model)
        amplifier.send(EEG[:, 2500:3500])
        assert windows(1)[0].onset_s == 10
    assert [bool(each.text) for each in of_kind(Problem, updates)] == [True, False]
