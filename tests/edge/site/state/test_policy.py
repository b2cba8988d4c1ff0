"""A site's own rules, and its distrust of what the coordinator sends."""

import numpy as np
import onnx
import pytest
from onnx import helper

from nasion_coordinator.state.authority import new_authority
from nasion_edge.inference.model import load_model, model_from_bytes
from nasion_edge.site.privacy.consent import forget_the_withdrawn
from nasion_edge.site.privacy.disclosure import describe
from nasion_edge.site.privacy.subject_history import history_of
from nasion_edge.site.state.offers import forget_offers
from nasion_edge.site.state.policy import Declined
from nasion_edge.site.status import approve
from nasion_edge.site.with_bedside import BedsideModel
from nasion_edge.site.work.model_store import keep_model
from nasion_edge.site.work.participation import Participation
from nasion_protos.base.errors import InputError
from nasion_protos.trust.keys import new_key
from nasion_protos.trust.signatures import Signer, signed_model
from nasion_protos.wire.tensors import TransferError
from tests.support.models_for_tests import write_model
from tests.support.site_folders import FEDERATION, listed, new_site, offer, taking_part, with_policy

SECURE = "privacy.secure_aggregation=true"


@pytest.fixture
def site(tmp_path):
    return new_site(tmp_path, subjects=3)


@pytest.mark.parametrize(
    ("rule", "forbidden", "allowed"),
    [
        ("require_secure_aggregation = true", "seed=0", SECURE),
        (f'peers = {{south = "{"AB" * 32}"}}', "seed=0", SECURE),
        ("max_epsilon = 4", "seed=0", "privacy.epsilon=4"),
        ("max_epsilon = 4", "privacy.epsilon=4.1", "privacy.epsilon=1"),
        ("max_epsilon = 4", "privacy.epsilon=1 privacy.unit=window", "privacy.epsilon=1"),
        ("allow_activations = false", "method=sandwich", "method=sandwich-averaged"),
        ("allow_labels = false", "method=sandwich-mmd", "method=sandwich"),
        (
            "allow_averages = false",
            "method=mixeeg adaptation.targets=[North]",
            "method=mixeeg adaptation.targets=[south]",
        ),
        ("", "training.steps=100000", "training.steps=1000"),
        ("", "method=hfmca signal.window_s=120 training.batch_size=8000", "method=hfmca"),
        ("", "method=hfmca signal.window_s=120 signal.step_s=0.0625", "method=hfmca"),
    ],
)
def test_no_approval_overrides_the_policy(site, rule, forbidden, allowed):
    site = with_policy(site.path, rule)
    assert "policy forbids" in describe(listed(offer(site, *forbidden.split())))
    with pytest.raises(Declined):
        approve(site, None)
    listed(offer(site, *allowed.split()))
    assert approve(site, None).approved


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("require_secure_agregation = true", "require_secure_aggregation"),
        ("withdrawn = [7]", "in quotes"),
        ('peers = {south = "abc"}', "64 characters"),
        ("max_epsilon = 0", "max_epsilon"),
    ],
)
def test_a_rule_that_cannot_be_read_is_never_ignored(site, line, said):
    with pytest.raises(InputError, match=said):
        with_policy(site.path, line)


def test_an_approval_covers_one_hash_only(site):
    first = listed(offer(site))
    with pytest.raises(InputError, match="not the one that was reviewed"):
        approve(site, 1, offer(site, "seed=1").plan.study.digest[:12])
    assert approve(site, 1, first.plan.study.digest[:12].upper()).approved
    changed = offer(site, "training.steps=16")
    assert not changed.approved
    (first.folder / "plan.json").write_bytes((changed.folder / "plan.json").read_bytes())
    assert not offer(site).approved
    forget_offers(site, [])
    assert [*site.path.glob("studies/*")] == [first.folder]


def test_a_withdrawn_subject_is_left_out_and_their_features_are_deleted(site, caplog):
    assert taking_part(site)[0].sums().report.subjects == 3
    before = {*site.cache_path.glob("*.features")}
    site = with_policy(site.path, 'withdrawn = [" S02", "s09"]')
    forget_the_withdrawn(site, lambda: None)
    assert not site.cache_path.exists()
    taking_part(site, number=2)
    assert [[use.study for use in history_of(site, s).uses] for s in ("s01", "s02")] == [
        [1, 2],
        [1],
    ]
    assert len(before - {*site.cache_path.glob("*.features")}) == len(before) / 3
    assert 'names "s09", but no recording' in caplog.text
    forget_the_withdrawn(site, pytest.fail)


def test_no_figure_is_of_fewer_subjects_than_the_minimum(site):
    report = taking_part(with_policy(site.path, "min_subjects = 2"), "federation.holdout=0.4")[0]
    assert report.sums().report.model_dump(include={"subjects", "held_out_subjects"}) == {
        "subjects": 2,
        "held_out_subjects": 0,
    }
    with pytest.raises(Declined, match="only 3 subjects"):
        taking_part(with_policy(site.path, "min_subjects = 4"))


def test_weights_that_are_not_the_studys_are_refused(site):
    participation, weights = taking_part(site)
    for change in [
        {"head.bias": np.zeros(3, np.float32)},
        {"head.bias": np.full(2, np.nan, np.float32)},
        {"averages/channels": np.zeros((1, 2, 3), np.float32)},
        {"encoder.other": np.zeros(1, np.float32)},
    ]:
        with pytest.raises(TransferError, match="do not fit the study"):
            participation.work(1, weights | change, trains=True)


def test_only_an_unaltered_model_that_the_coordinator_signed_is_kept_or_loaded(site, caplog):
    plain = write_model(site.path / "plain.onnx").read_bytes()
    signed, participation = signed_model(plain, FEDERATION.new_signer()), Participation(offer(site))
    altered = bytearray(signed)
    altered[signed.index(load_first_weights(plain))] ^= 1
    peer = Signer(key := new_key(), FEDERATION.certify_site("south", key.public_key()))
    for content, round, reason in [
        (plain, 1, "no signature"),
        (bytes(altered), 1, "altered"),
        (signed_model(plain, new_authority().new_signer()), 1, "within this federation"),
        (signed_model(plain, peer), 1, "not signed by a coordinator"),
        (signed, 2, "another study's or round's"),
    ]:
        with pytest.raises(InputError, match=reason):
            keep_model(participation, content, round=round, final=False, newest=True)
    assert not site.model_path.exists()

    keep_model(participation, signed, round=1, final=False, newest=True)
    (latest := BedsideModel(site)).refresh()
    running = latest()
    assert running.card == load_model(site.path / "plain.onnx").card
    site.accepted_model_path.write_bytes(altered)
    latest.refresh()
    assert latest() is running
    assert "altered after it was signed" in caplog.text


def load_first_weights(content):
    return max(
        (each.raw_data for each in onnx.load_from_string(content).graph.initializer), key=len
    )


def external():
    tensor = helper.make_tensor("secret", onnx.TensorProto.UINT8, [4], bytes(4), raw=True)
    onnx.external_data_helper.set_external_data(tensor, "identity/site.key")
    return tensor


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("node", "reason"),
    [
        (helper.make_node("Constant", [], ["x"], value=external()), "data in other files"),
        (helper.make_node("PyOp", [], ["x"], domain="ai.onnx.contrib"), "unknown domain"),
        (helper.make_node("Loop", [], ["x"]), "may never end"),
    ],
)
def test_a_model_that_could_do_more_than_arithmetic_is_refused(node, reason, nested):
    if nested:
        node = helper.make_node("If", [], ["x"], then_branch=helper.make_graph([node], "g", [], []))
    model = helper.make_model(helper.make_graph([node], "graph", [], []))
    with pytest.raises(InputError, match=reason):
        model_from_bytes(model.SerializeToString(), "The model")
