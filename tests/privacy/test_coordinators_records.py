"""Receipts, models and the log, at a real coordinator process, with the test playing the sites."""

import json
import sqlite3
from contextlib import ExitStack, closing

import grpc
import pytest
from grpc import StatusCode

from nasion_coordinator.admin import actions
from nasion_coordinator.state import migrations
from nasion_coordinator.state.store import Store
from nasion_edge.site.connection.joining import join
from nasion_edge.site.connection.link import connected
from nasion_edge.site.privacy.audit import send_log_head
from nasion_edge.site.state.folder import CERTIFICATE, read_identity
from nasion_protos.base.errors import InputError
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.updates import Update
from tests.support.commands import nasion
from tests.support.federations import federation
from tests.support.site_folders import new_site, with_policy
from tests.support.tiny_studies import SUMS, WEIGHTS, filled, report, start_study, tiny_plan
from tests.support.toy_sites import enrol


@pytest.fixture(scope="module")
def coordinator(tmp_path_factory):
    with federation(tmp_path_factory.mktemp("federation")) as real:
        real.wait_for(lambda: "Listening" in real.log("coordinator"))
        yield real


@pytest.fixture
def real(coordinator):
    with ExitStack() as stack:
        coordinator.link = lambda site: stack.enter_context(connected(site, read_identity(site)))
        yield coordinator
    for site in coordinator.status()["sites"]:
        actions.revoke(coordinator.folder, site["name"])
    for study in coordinator.folder.store.studies():
        coordinator.folder.store.fail(study.id, "Its test has ended.")


def logged(real, kind, study):
    entries = map(json.loads, real.folder.log.path.read_text().splitlines())
    return [each for each in entries if (each["kind"], each.get("study")) == (kind, study)]


def offer_to(link, study):
    work = link.ask("AwaitWork", "request", wire.AwaitWorkRequest(version="0.2.0"))
    return next((offer for offer in work.studies if offer.id == study), None)


def send(real, link, study, round, tensors):
    real.wait_for(lambda: (o := offer_to(link, study)) and o.action and o.round == round)
    link.send_update(wire.RoundId(study=study, round=round), "update", Update(tensors, report()))


def finish(real, link, study):
    send(real, link, study, 0, SUMS)
    send(real, link, study, 1, filled(WEIGHTS, 1))
    real.wait_for(lambda: offer_to(link, study).state == "done")


def fetched(link, method, study, round):
    try:
        return bool(link.fetch(method, "request", wire.RoundId(study=study, round=round), 2**20))
    except grpc.RpcError as error:
        return error.code()


def alone(**federation):
    return tiny_plan(rounds=1, min_sites=1, gather_s=0, **federation)


@pytest.mark.parametrize("name_again", ["ward", "Ward"])
def test_a_deleted_log_is_found_out_after_a_revocation_and_after_joining_again(real, name_again):
    name = f"{len(real.status()['sites'])}ward"
    site = enrol(real, name)
    send_log_head(site, read_identity(site), link := real.link(site))
    for _ in range(9):
        link.ask("SendHeartbeat", "heartbeat", wire.Heartbeat())
    send_log_head(site, read_identity(site), link)
    actions.revoke(real.folder, name)
    for file in ("audit.jsonl", "audit.receipts"):
        (site.path / file).unlink()
    revoked = nasion("site", "audit", site.path, expect=1).stdout

    invitation = actions.invite(real.folder, name.replace("ward", name_again), 1).as_line()
    join(site.path, invitation, real.root, auto_approve=True)
    for shown in (revoked, nasion("site", "audit", site.path, expect=1).stdout):
        assert "it was cut short" in shown
        assert "Nothing that was derived" not in shown


def test_an_audit_that_reached_no_witness_fails_unless_it_was_to_be_offline(real):
    site = enrol(real, "unheard")
    actions.revoke(real.folder, "unheard")
    actions.invite(real.folder, "unheard", 1)
    assert "THE CHECK IS INCOMPLETE" in nasion("site", "audit", site.path, expect=1).stdout
    assert "was not asked" in nasion("site", "audit", site.path, "--offline").stdout


def test_a_site_with_a_damaged_certificate_joins_again_and_keeps_its_policy(real):
    site = enrol(real, "damaged")
    settings = (site.path / "site.toml").read_text().replace("[policy]", "[policy]\nmax_epsilon=2")
    (site.path / "site.toml").write_text(settings)
    (site.path / CERTIFICATE).write_text("torn")
    actions.revoke(real.folder, "damaged")
    assert enrol(real, "damaged").policy.max_epsilon == 2


def test_models_go_to_the_studys_own_sites_or_by_the_leads_word_and_downloads_are_logged(real):
    member, other = (real.link(enrol(real, name)) for name in ("member", "other"))
    finish(real, member, study := start_study(real.folder.store, alone()))
    assert fetched(other, "FetchModel", study, 1) == StatusCode.NOT_FOUND
    assert (offer_to(other, study).model_round, offer_to(other, study).model_is_withheld) == (
        0,
        True,
    )
    assert [fetched(member, "FetchModel", study, 1) for _ in range(2)] == [True, True]
    assert [each["site"] for each in logged(real, "model downloaded", study)] == ["member"]

    nasion("coordinator", "share", real.coordinator, study, "Other")
    real.wait_for(lambda: offer_to(other, study).model_round)
    assert fetched(other, "FetchModel", study, 1) is True
    assert logged(real, "model downloaded", study)[-1]["site"] == "other"
    actions.share(real.folder, str(study), "other", undo=True)
    real.wait_for(lambda: fetched(other, "FetchModel", study, 1) == StatusCode.NOT_FOUND)


def test_a_study_for_named_sites_is_hidden_from_the_others(real):
    named, other = (real.link(enrol(real, name)) for name in ("named", "outside"))
    with pytest.raises(InputError, match="needs 2 sites, but --site names 1"):
        actions.submit(real.folder, tiny_plan(), only=["named"])
    study = start_study(real.folder.store, alone(), named=["Named"])
    send(real, named, study, 0, SUMS)
    real.wait_for(lambda: offer_to(named, study).round == 1)
    assert offer_to(other, study) is None
    assert fetched(other, "FetchWeights", study, 1) == StatusCode.FAILED_PRECONDITION
    with pytest.raises(grpc.RpcError, match="not open"):
        other.send_update(wire.RoundId(study=study, round=1), "", Update(WEIGHTS, report()))
    assert fetched(named, "FetchWeights", study, 1) is True
    assert [each["site"] for each in logged(real, "weights downloaded", study)] == ["named"]


def test_an_accepted_update_is_logged_however_many_were_refused_before_it(real):
    link = real.link(enrol(real, "persistent"))
    send(real, link, study := start_study(real.folder.store, alone()), 0, SUMS)
    for _ in range(40):
        with pytest.raises(grpc.RpcError):
            real.wait_for(lambda: offer_to(link, study).round == 1)
            link.send_update(wire.RoundId(study=study, round=1), "", Update(SUMS, report()))
    before = logged(real, "update", study)
    assert len(before) + len(logged(real, "refusal", study)) <= 1 + 32
    link.send_update(wire.RoundId(study=study, round=1), "", Update(WEIGHTS, report()))
    real.wait_for(lambda: real.study()["state"] == "done")
    assert len(logged(real, "update", study)) == len(before) + 1


def test_an_upgrade_files_receipts_of_earlier_keys_by_name_and_keeps_old_models_open(tmp_path):
    site = with_policy(new_site(tmp_path, subjects=0).path)
    head = read_identity(site).signer.signed("head", b"")
    receipt = wire.Signed(content=wire.Lodgement(site_head=head).SerializeToString())
    with closing(sqlite3.connect(tmp_path / "state.sqlite")) as db, db:
        migrations.migrate(db, to=2)
        db.execute("INSERT INTO sites VALUES ('North', 'i', 0, 'new key', 'pem', 0, NULL, NULL)")
        db.execute("INSERT INTO studies (plan_json, model_round) VALUES ('', 2), ('', 0)")
        rows = [("old key", receipt.SerializeToString()), ("new key", b"?"), ("lost", b"torn")]
        db.executemany("INSERT INTO lodgements VALUES (NULL, ?, 1, ?)", rows)
    store = Store(tmp_path / "state.sqlite")
    assert [*store.lodgements("North")] == [receipt.SerializeToString(), b"?"]
    assert [store.audiences()[study].gives_models_to("north") for study in (1, 2)] == [True, False]
