"""What the card, the approval text and the report say follows from what really ran."""

import hashlib
import json

import numpy as np
import onnx
import pytest

from nasion.simulation.start_from import starting_from
from nasion.simulation.studies import load_study, plan_for
from nasion_coordinator.admin import actions
from nasion_coordinator.aggregation.round import Checkpoint
from nasion_coordinator.state.folder import create_folder, open_folder
from nasion_coordinator.state.model_registry import model_card
from nasion_edge.site.privacy.disclosure import describe
from nasion_models.onnx_files.model_file import model_file
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import write_whole
from nasion_protos.wire.updates import Report
from tests.support.commands import nasion
from tests.support.models_for_tests import write_model
from tests.support.site_folders import new_site, offer, with_policy
from tests.support.synthetic_sites import write_site

NOISE, SECURE = "privacy.epsilon=1", "privacy.secure_aggregation=true"
TRAINED = Report(windows=(5, 5), subjects=2, training_loss=0.5)
NOISED = Report(windows=(), subjects=0, epsilon=1)
UNLABELLED = Report(windows=(0, 0), subjects=2)
GRAPH = onnx.helper.make_model(onnx.helper.make_graph([], "empty", [], [])).SerializeToString()


@pytest.fixture
def hub(tmp_path):
    create_folder(tmp_path / "hub", ["127.0.0.1"], 1, None)
    return open_folder(tmp_path / "hub")


def card_after(hub, *overrides, reports=None, start=None):
    """Of a study of one round, and its model. Any version may have accepted the start model."""
    named = [f'start_from="{hashlib.sha256(start).hexdigest()}"'] if start else []
    study = load_study("seizure", overrides=["federation.rounds=1", *overrides, *named])
    record = actions.submit(hub, plan_for(study), start)
    model = model_file(GRAPH, record.plan, {}, round=1, sites=1)
    write_whole(hub.model_path(record.id, 1), model)
    after = Checkpoint(1, {"kernel": np.zeros(1, np.float32)}, {}, {})
    hub.store.commit_round(record.id, after, reports or {"north": NOISED}, "done", 1)
    return model_card(hub, str(record.id), 1), model


def line(card, start):
    return next(each for each in card.splitlines() if each.startswith(f"- {start}"))


def test_noise_is_refused_on_top_of_a_model_without_noise_unless_that_is_declared_public(tmp_path):
    plain = write_model(tmp_path / "plain.onnx", method="channel-set")
    with pytest.raises(InputError, match=r"would not hold.*privacy\.public_start=true"):
        starting_from(load_study("seizure", method="channel-set", overrides=[NOISE]), plain)
    declared = load_study(
        "seizure", method="channel-set", overrides=[NOISE, "privacy.public_start=true"]
    )
    assert starting_from(declared, plain)[0].start_from
    with pytest.raises(InputError, match="Give it with --start-from"):
        starting_from(declared, None)


def test_the_card_gives_no_epsilon_to_a_model_that_began_from_one_without_noise(hub):
    plain = card_after(hub, reports={"north": TRAINED})[1]
    card, tainted = card_after(hub, NOISE, start=plain)
    assert "not assured" in line(card, "Differential privacy")
    assert "without differential privacy" in line(card, "Start model")
    assert "not assured" in card_after(hub, NOISE, start=tainted)[0]
    declared = card_after(hub, NOISE, "privacy.public_start=true", start=plain)[0]
    assert "privacy: ε = 1 and" in declared
    assert "Nasion cannot check that" in line(declared, "Start model")


def test_the_card_adds_up_the_epsilon_of_start_models_and_of_repeats(hub):
    first, model = card_after(hub, NOISE)
    assert line(first, "Differential privacy").endswith("ε = 1 and δ = 1e-05 for each subject.")
    assert (
        "run 2 times, and the runs' models together cost up to ε = 2" in card_after(hub, NOISE)[0]
    )
    model = card_after(hub, "privacy.epsilon=2", start=model)[1]
    assert "at most ε = 7 and δ = 3e-05" in card_after(hub, "privacy.epsilon=4", start=model)[0]
    by_window = card_after(hub, NOISE, "privacy.unit=window")[1]
    assert "not assured" in card_after(hub, NOISE, start=by_window)[0]


def test_the_card_says_when_a_secure_sum_was_one_sites_update(hub):
    one = {"north": TRAINED, "south": UNLABELLED, "east": UNLABELLED}
    said = line(card_after(hub, SECURE, reports=one)[0], "Secure aggregation")
    assert "in 1 of 1 rounds only one site added something, so the coordinator could read" in said
    assert "only two sites" in card_after(hub, SECURE, reports=one | {"east": TRAINED})[0]
    assert "did not hide" not in card_after(hub, SECURE, reports=dict.fromkeys(one, TRAINED))[0]


def test_the_approval_text_shows_each_setting_that_decides_what_leaks(tmp_path):
    site = new_site(tmp_path, subjects=0)
    for overrides, said in [
        (["training.steps=1", "training.batch_size=2"], "as few as 1 of this site's windows"),
        (["training.optimiser=sgd"], "by sgd"),
        (["federation.holdout=0.01"], "1% of the subjects, which may be one person"),
        (["federation.min_sites=1"], "can start with 1 or more sites"),
        ([SECURE, "federation.min_sites=9"], "sums over 9 sites or more"),
        ([NOISE, f'start_from="{"ab" * 32}"'], "not assured for the model as a whole"),
        ([NOISE, "training.personalise_steps=5"], "without noise, and is not covered"),
    ]:
        assert said in describe(offer(site, *overrides))
        assert said not in describe(offer(site))


def test_a_policy_can_refuse_an_update_from_few_windows(tmp_path):
    site = with_policy(new_site(tmp_path, subjects=0).path, "min_windows_per_update = 500")
    assert not offer(site).objections
    assert (
        "only 1 window " in offer(site, "training.steps=1", "training.batch_size=2").objections[0]
    )
    assert offer(site, "method=hfmca", "pretraining.steps=1").objections
    assert offer(site, "method=sandwich", "training.steps=100").objections


def test_a_simulation_with_the_smallest_epsilon_ends_in_a_report_that_states_it(tmp_path):
    data = write_site(tmp_path / "data", ["C3-P3"], 128, subjects=2, seed=1, duration_s=30)
    brief = "privacy.epsilon=0.05", "federation.rounds=1", "training.steps=1"
    options = (
        f"--site=north={data}",
        "--method=channel-set",
        "--out",
        tmp_path,
        *(f"--set={each}" for each in brief),
    )
    assert "ε = 0.05" in nasion("simulate", "seizure", *options).stdout
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "withheld" in report
    assert ">None<" not in report
    assert (
        json.loads((tmp_path / "metrics.json").read_bytes())["privacy"][1].partition(": ")[2]
        in report
    )
