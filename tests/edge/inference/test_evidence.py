from itertools import product

import numpy as np
import pytest

from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.inference.evidence import evidence, side_of, view_of
from nasion_edge.inference.model import load_model
from nasion_edge.inference.predictor import Predictor
from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support.commands import nasion
from tests.support.models_for_tests import write_model, write_trained_model
from tests.support.reviews import RATE_HZ, seizures_on
from tests.support.synthetic_sites import write_site


def views_of(model, samples):
    predictor = Predictor(model, identify_channels(TEN_TWENTY), RATE_HZ)
    return [
        view_of(model, predictor.layout, prepared, index)
        for prepared in predictor.pipeline.push(samples)
        for index in range(len(prepared.onsets_s))
    ]


@pytest.mark.parametrize("side", ["left", "right"])
def test_the_evidence_names_the_side_on_which_a_seizure_begins(tmp_path, side):
    model = load_model(write_trained_model(tmp_path / "model.onnx"))
    for seed in range(3):
        views = views_of(model, seizures_on(side, 130, [(60, 70)], seed=seed)[:, : 70 * RATE_HZ])
        found = evidence(views[-4:], "seizure")
        assert found["side"] == side
        assert side_of(found["channels"][0]["name"].split("-")) != {"left": "right"}.get(
            side, "left"
        )


def test_a_channel_against_the_opposite_ear_lies_on_the_side_of_its_scalp_electrode():
    assert [side_of(["C3", "A2"]), side_of(["C4", "M1"])] == ["left", "right"]


def test_a_model_whose_features_span_channels_has_evidence_too(tmp_path):
    model = load_model(write_model(tmp_path / "model.onnx", method="montagefl"))
    view = views_of(model, seizures_on("left", 20, [(5, 15)]))[-1]
    by_class = [
        {each["name"]: each["strength"] for each in evidence([view], label)["channels"]}
        for label in model.study.classes
    ]
    assert {*by_class[0]} == {*np.array(view.layout)[view.present]}
    strengths = np.array([[each[name] for name in by_class[0]] for each in by_class])
    assert strengths.any()
    assert not strengths.prod(axis=0).any(), "a channel speaks for one class or for the other"


@pytest.mark.slow
def test_features_that_span_channels_point_to_the_side_of_a_seizure_as_well(tmp_path):
    data = write_site(tmp_path / "data", TEN_TWENTY, RATE_HZ, subjects=10, seed=1, duration_s=150)
    brief = "--method=montagefl", "--set=federation.rounds=10"
    nasion("simulate", "seizure", f"--site=a={data}", *brief, "--out", tmp_path)
    model, found = load_model(tmp_path / "model.onnx"), []
    for side, seed in product(["left", "right"], range(3)):
        views = views_of(model, seizures_on(side, 130, [(60, 70)], seed=seed)[:, : 70 * RATE_HZ])
        found.append(evidence(views[-4:], "seizure")["side"])
    assert found == ["left"] * 3 + ["right"] * 3
