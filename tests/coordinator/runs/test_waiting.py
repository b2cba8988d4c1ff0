"""A round below its quorum says whom it waits for, and may give up. The clock is made up."""

from datetime import UTC, datetime

import pytest

from nasion_coordinator.admin.metrics import metrics_text
from nasion_coordinator.admin.status import status
from nasion_coordinator.runs.plain_run import PlainRun
from nasion_coordinator.state.folder import create_folder, open_folder
from nasion_protos.wire.updates import Update
from tests.support.tiny_studies import SUMS, WEIGHTS, filled, report, start_study, tiny_plan

SITES = {*"abc"}


def restarted(path):
    folder = open_folder(path)
    return PlainRun(folder, folder.store.studies()[0], *folder.store.resume(1), now=0)


def begun(path, **federation):
    create_folder(path, ["127.0.0.1"], 50_000, None)
    start_study(open_folder(path).store, tiny_plan(min_sites=2, rounds=9, **federation))
    return restarted(path)


def send(run, sites):
    for site in sites:
        number = run.round.number
        run.receive(site, number, Update(filled(WEIGHTS, 1) if number else SUMS, report()))


def shown(path):
    return status(open_folder(path))["studies"][0]


def test_status_says_for_whom_a_round_waits_and_since_when_even_after_a_restart(tmp_path):
    send(run := begun(tmp_path), "a")
    assert not run.advance(SITES, {}, now=86_400)
    study = shown(tmp_path)
    since = datetime.fromisoformat(study["waiting_since"])
    assert (datetime.now(UTC) - since).total_seconds() == pytest.approx(86_400, abs=600)
    assert (study["state"], study["waiting_for"]) == ("waiting", ["b", "c"])
    assert study["note"].startswith("Waiting for b, c. 1 more of 2")
    assert f"since {since:%Y-%m-%d %H:%M:%S} UTC" in study["note"]
    assert b'nasion_study_waiting_seconds{name="' in metrics_text(
        open_folder(tmp_path), healthy=True
    )

    run = restarted(tmp_path)
    assert not run.advance(SITES, {}, now=1)
    assert shown(tmp_path)["waiting_since"] == study["waiting_since"]
    send(run, "abc")
    assert run.advance(SITES, {}, now=2)
    assert (shown(tmp_path)["waiting_for"], shown(tmp_path)["waiting_since"]) == ([], None)


def test_a_site_that_missed_the_last_round_is_named_once_the_quorum_needs_it(tmp_path):
    send(run := begun(tmp_path, deadline_s=10), "abc")
    assert run.advance(SITES, {}, now=0)
    send(run, "ab")
    assert run.advance(SITES, {}, now=10)
    send(run, "a")
    assert not run.advance({*"ac"}, {}, now=30)
    assert shown(tmp_path)["waiting_for"] == ["c"]


def test_a_study_fails_at_its_limit_only_below_the_quorum(tmp_path):
    send(run := begun(tmp_path, max_wait_s=60, gather_s=100), "ab")
    assert [run.advance(SITES, {}, now) for now in (0, 99, 100)] == [False, False, True]
    send(run, "a")
    run.advance(SITES, {}, now=159)
    assert shown(tmp_path)["state"] == "running"
    run.advance(SITES, {}, now=160)
    study = shown(tmp_path)
    assert (study["state"], run.is_broken) == ("failed", True)
    assert "within 60 s (federation.max_wait_s). Waiting for b" in study["note"]
