"""Buffered rounds, 8-bit updates, the turns of transfers, and migrating the state."""

import asyncio
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nasion_coordinator.aggregation.round import Round
from nasion_coordinator.rpc.transfer_slots import TransferSlots
from nasion_coordinator.runs.buffered_run import BufferedRun
from nasion_coordinator.state import migrations
from nasion_coordinator.state.folder import create_folder, open_folder
from nasion_coordinator.state.store import Store
from nasion_protos.wire.quantising import expanded, for_sending
from nasion_protos.wire.tensors import encode_tensors
from nasion_protos.wire.updates import RefusedUpdate, Update
from tests.support.tiny_studies import (
    SUMS,
    WEIGHTS,
    after_scaling,
    drawn,
    filled,
    report,
    start_study,
    tiny_plan,
)


def restarted(path):
    folder = open_folder(path)
    return BufferedRun(folder, folder.store.studies()[0], *folder.store.resume(1), now=0)


def send(path, site, round, value):
    """To a coordinator that has just restarted. Says whether that closed a round."""
    run = restarted(path)
    assert run.takes(site, round)
    run.receive(site, round, Update(filled(WEIGHTS, value) if round else SUMS, report()))
    return run.advance({*"abc"}, {}, now=0)


def test_buffered_rounds_wait_for_nobody_and_weigh_an_update_by_its_staleness(tmp_path):
    create_folder(tmp_path, ["127.0.0.1"], 50_000, None)
    start_study(
        open_folder(tmp_path).store, tiny_plan(strategy="fedbuff", rounds=9, max_staleness=3)
    )
    assert [send(tmp_path, site, 0, 0) for site in "abc"] == [False, False, True]
    for round in (1, 2, 3):
        assert [send(tmp_path, site, round, 1) for site in "ab"] == [False, True]
    assert not restarted(tmp_path).takes("a", 3)  # it has been counted
    assert [send(tmp_path, "c", 1, 8), send(tmp_path, "c", 4, 99), send(tmp_path, "a", 4, 2)] == [
        *(False, False, True)
    ]
    run = restarted(tmp_path)
    assert run.round.broadcast["gain"] == 0.5 + 3 + (8 / (1 + 3) ** 0.5 + 2) / 2
    assert [run.takes("newcomer", round) for round in (1, 2, 5, 6)] == [False, True, True, False]


@given(st.integers(0, 99))
def test_with_error_feedback_the_sum_of_8_bit_updates_stays_within_one_step(seed):
    study, rng, memory = tiny_plan(bits=8).study, np.random.default_rng(seed), {}
    changes, arrived = [drawn(WEIGHTS, rng) for _ in range(30)], []
    for change in changes:
        sent, memory = for_sending(study, Update(change, report()), memory)
        arrived.append(expanded(sent.tensors))
        assert sent.tensors["kernel"].dtype == np.int8
    true, found = (sum(each["kernel"] for each in updates) for updates in (changes, arrived))
    assert_allclose(found, true, atol=sent.tensors["step/kernel"] / 2 + 1e-5, rtol=0)


def test_a_round_takes_8_bit_updates_only_if_they_are_whole_and_finite():
    plan = tiny_plan(bits=8)
    current = Round(plan, after_scaling(plan, "ab"))
    good, broken = (
        for_sending(plan.study, Update(filled(WEIGHTS, value), report()), {})[0]
        for value in (2, np.inf)
    )
    for update, reason in [(Update(WEIGHTS, report()), "8 bits"), (broken, "not finite")]:
        with pytest.raises(RefusedUpdate, match=reason):
            current.add("a", update)
    current.add("a", good)
    assert_allclose(current.close().weights["kernel"], WEIGHTS["kernel"] + 2, atol=1e-6)


def test_transfers_take_turns_and_one_that_gives_up_frees_its_place():
    async def scenario():
        slots = TransferSlots()
        free = await slots.turn(2**30)
        waiting = [asyncio.create_task(slots.turn(2**23)) for _ in range(4)]
        await asyncio.sleep(0.01)
        assert not any(each.done() for each in waiting)
        waiting.pop(0).cancel()
        free()
        await asyncio.wait(waiting[:2], timeout=10)
        assert [each.done() for each in waiting] == [True, True, False]
        waiting[0].result()()
        await asyncio.wait_for(waiting[2], 10)

    asyncio.run(scenario())


def first_version(path):
    with closing(sqlite3.connect(path)) as db, db:
        migrations.migrate(db, to=1)
        values = (
            tiny_plan().model_dump_json(),
            b"graph",
            encode_tensors(WEIGHTS),
            encode_tensors({}),
        )
        db.execute("INSERT INTO studies VALUES (1, ?, 'running', '', 2, 2, ?, ?, ?)", values)
        db.execute("INSERT INTO reports VALUES (1, 2, 'a', ?)", [report().model_dump_json()])
    return path


def test_an_earlier_state_is_migrated_whole(tmp_path):
    store = Store(first_version(tmp_path / "state.sqlite"))
    graph, checkpoint = store.resume(1)
    assert (graph, checkpoint.round, checkpoint.members) == (b"graph", 2, {"a": report()})
    assert encode_tensors(checkpoint.weights) == encode_tensors(WEIGHTS)
    assert store.studies()[0].condition(0) == "running"


def test_a_migration_that_fails_halfway_changes_nothing(tmp_path, monkeypatch):
    path = first_version(tmp_path / "state.sqlite")
    monkeypatch.setattr(
        migrations, "VERSIONS", (migrations.VERSIONS[0], migrations.VERSIONS[1] + "nonsense")
    )
    with closing(sqlite3.connect(path)) as db:
        with pytest.raises(sqlite3.OperationalError):
            migrations.migrate(db)
        assert migrations.version_of(db) == 1
        assert db.execute("SELECT graph FROM studies").fetchall() == [(b"graph",)]
