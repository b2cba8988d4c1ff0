"""`nasion.Predictor`."""

import numpy as np
import pytest

import nasion
from nasion.demo.synthetic import synthesize
from tests.support import commands
from tests.support.models_for_tests import write_trained_model
from tests.support.synthetic_sites import write_edf

LABELS = ["Fp1", "F7", "T3", "T5", "ECG"]
EEG = synthesize([*LABELS[:4], "O1"], 250, 60, seizures=[(30, 20)], seed=5)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write_trained_model(tmp_path_factory.mktemp("model") / "model.onnx")


def test_small_chunks_from_an_amplifier_raise_the_alarm(model):
    predictor = nasion.Predictor(model, channels=LABELS[:4], rate_hz=250)
    chunks = np.array_split(EEG[:4], 700, axis=1)
    alarms = [window.alarm for chunk in chunks for window in predictor.push(chunk)]
    assert len(alarms) == 57
    assert 28 < alarms.index(True) < 40


def test_any_chunks_in_any_unit_give_what_predict_gives(model, tmp_path):
    commands.nasion(
        "predict", model, write_edf(tmp_path / "a.edf", LABELS, 250, EEG), "--out", tmp_path
    )
    table = np.genfromtxt(tmp_path / "a_predictions.tsv", names=True, delimiter="\t")
    predictor = nasion.Predictor(model, channels=LABELS, rate_hz=250, unit="V")
    chunks = np.split(EEG / 1e6, [0, 1, 1, 999, 1000, 9000], axis=1)
    found = [each for chunk in chunks for each in predictor.push(chunk)]
    assert predictor.classes == ("background", "seizure")
    assert [each.onset_s for each in found] == table["onset"].tolist()
    np.testing.assert_allclose(
        [e.probabilities["seizure"] for e in found], table["p_seizure"], atol=2e-3
    )
    predictor.skip(5)
    assert predictor.push(np.zeros((5, 1000))) == [nasion.Prediction(65, 4, None, False)]


def test_misuse_gets_a_message(model):
    predictor = nasion.Predictor(model, channels=LABELS, rate_hz=250)
    for misuse, message in [
        (lambda: predictor.push(EEG.T), "shape"),
        (lambda: predictor.skip(-1), "length of the gap"),
        (lambda: nasion.Predictor(model, channels=["a", "b"], rate_hz=250), "by electrode"),
        (lambda: nasion.Predictor(model, channels=LABELS, rate_hz=40), "too slow"),
        (lambda: nasion.Predictor("absent.onnx", channels=LABELS, rate_hz=250), "no such model"),
    ]:
        with pytest.raises(nasion.InputError, match=message):
            misuse()
