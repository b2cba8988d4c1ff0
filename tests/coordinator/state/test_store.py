"""The coordinator's folder: what a restart finds in it, and what the study lead can do to it."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from nasion_coordinator.admin import actions
from nasion_coordinator.admin.status import status
from nasion_coordinator.aggregation.strategies import STRATEGIES
from nasion_coordinator.runs.plain_run import PlainRun
from nasion_coordinator.state import model_registry
from nasion_coordinator.state.folder import create_folder, open_folder
from nasion_models.onnx_files.model_file import weights_in
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.wire.tensors import encode_tensors
from nasion_protos.wire.updates import Scores, Update
from tests.support.tiny_studies import SUMS, drawn, report, start_study, tiny_plan

LOSSES = {1: 0.6, 2: 0.2, 3: 0.4}


def new_folder(path, **federation):
    create_folder(path, ["127.0.0.1"], 50_000, None)
    start_study(open_folder(path).store, tiny_plan(**federation))
    return open_folder(path)


def resumed(path):
    folder = open_folder(path)
    record = folder.store.studies()[0]
    return PlainRun(folder, record, *folder.store.resume(record.id), now=0)


def play_round(run):
    current, rng = run.round, np.random.default_rng(run.round.number)
    loss = LOSSES.get(current.number - 1)
    scores = loss and Scores(auroc=0.5, balanced_accuracy=0.5, loss=loss)
    for site in "abc":
        tensors = drawn(current.template, rng) if current.trains else {}
        scored = report(held_out_subjects=1, federated=scores)
        current.add(site, Update(tensors if current.number else SUMS, scored))
    assert run.advance({"a", "b", "c"}, {}, now=0)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_restart_before_every_round_changes_no_model(tmp_path, strategy):
    steady, restarted = (new_folder(tmp_path / name, strategy=strategy) for name in "ab")
    run = resumed(steady.path)
    for _ in range(5):
        play_round(run)
        play_round(resumed(restarted.path))
    assert restarted.store.studies()[0].state == "done"
    weights = (weights_in(each.model_path(1, 3).read_bytes()) for each in (restarted, steady))
    assert len({*map(encode_tensors, weights)}) == 1


def test_a_round_whose_commit_fails_halfway_leaves_no_trace(tmp_path):
    folder = new_folder(tmp_path / "state")
    play_round(resumed(folder.path))
    with closing(sqlite3.connect(folder.path / "state.sqlite")) as db:
        db.execute(
            "CREATE TRIGGER full BEFORE INSERT ON reports WHEN NEW.site = 'c' "
            "BEGIN SELECT RAISE(FAIL, 'disk is full'); END"
        )
    with pytest.raises(NasionError, match=r"state\.sqlite: disk is full"):
        play_round(resumed(folder.path))
    assert resumed(folder.path).round.number == 1
    assert list(folder.store.history(1)) == [0]


def test_export_gives_the_round_with_the_lowest_held_out_loss_unless_told_otherwise(tmp_path):
    folder, out = new_folder(tmp_path / "state"), tmp_path / "model.onnx"
    with pytest.raises(NasionError, match="no model yet"):
        model_registry.export(folder, out, None, None)
    run, kernels = resumed(folder.path), []
    for _ in range(5):
        play_round(run)
        kernels.append(run.round.broadcast["kernel"])
    assert folder.store.studies()[0].model_round == 2
    for wanted, given in [(None, 2), (3, 3)]:
        assert model_registry.export(folder, out, None, wanted)[1] == given
        np.testing.assert_array_equal(weights_in(out.read_bytes())["kernel"], kernels[given])
    with pytest.raises(InputError, match="has rounds 1 to 3"):
        model_registry.export(folder, out, "tiny", 4)
    with pytest.raises(InputError, match=r"Choose from: 1 \(tiny\)"):
        model_registry.export(folder, out, "2", None)


def test_a_cancelled_study_stays_cancelled_when_its_open_round_closes(tmp_path):
    folder = new_folder(tmp_path / "state")
    run = resumed(folder.path)
    actions.cancel(folder, "1")
    play_round(run)
    study = status(folder)["studies"][0]
    assert (study["state"], study["note"]) == ("failed", "Cancelled.")


def test_init_never_replaces_a_federations_authority(tmp_path):
    key = new_folder(tmp_path / "state").path / "authority.key"
    before = key.read_bytes()
    with pytest.raises(InputError, match="already a coordinator"):
        create_folder(key.parent, ["127.0.0.1"], 50_000, None)
    assert key.read_bytes() == before


@pytest.mark.parametrize("host", ["0.0.0.0", "localhost:443", "https://localhost", ""])
def test_init_refuses_a_host_that_no_site_could_dial(tmp_path, host):
    with pytest.raises(InputError, match="hosts"):
        create_folder(tmp_path / "state", [host], 50_000, None)
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize("content", [b"", b"no database" * 100], ids=["empty", "garbage"])
@pytest.mark.parametrize("name", ["state.sqlite", "authority.key", "authority.pem"])
def test_a_damaged_file_is_named(tmp_path, name, content):
    create_folder(tmp_path, ["127.0.0.1"], 50_000, None)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(NasionError, match=f"{name}.*backup"):
        actions.invite(open_folder(tmp_path), "north", 1)
