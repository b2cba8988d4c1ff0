"""A real coordinator process as a study lead operates it. The sites send made-up updates."""

import json
import re
import urllib.error
import urllib.request
import zipfile

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from nasion_coordinator.state import model_registry
from nasion_coordinator.state.folder import open_folder
from nasion_edge.site.connection.link import open_channel
from nasion_edge.site.state.folder import AUTHORITY, CERTIFICATE, KEY
from nasion_models.onnx_files.model_file import weights_in
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs
from nasion_protos.wire.tensors import encode_tensors
from nasion_protos.wire.updates import Scores
from tests.support.browser import page_as_shown
from tests.support.commands import nasion
from tests.support.federations import federation
from tests.support.tiny_studies import start_study, tiny_plan
from tests.support.toy_sites import enrol, run_toy, toy_processes

MARKUP = '<img id="planted" src=x onerror="document.title=1">'


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    with federation(tmp_path_factory.mktemp("federation")) as real, toy_processes() as start:
        real.wait_for(lambda: "Listening" in real.log("coordinator"))
        real.sites = [enrol(real, name) for name in ("north", "south")]
        for site in real.sites:
            start(run_toy, site.path)
        start_study(real.folder.store, tiny_plan(rounds=6))
        real.finish()
        yield real


def command(real, verb, *arguments, **options):
    return nasion("coordinator", verb, real.coordinator, *arguments, **options)


def record(real, number):
    return real.folder.store.studies()[number - 1]


def channel(real):
    site = real.sites[0]
    files = ((site.path / file).read_bytes() for file in (AUTHORITY, KEY, CERTIFICATE))
    return open_channel(site.coordinator, *files)


def offers(real):
    with channel(real) as to:
        return {
            o.id: o for o in stubs.FederationStub(to).AwaitWork(wire.AwaitWorkRequest()).studies
        }


def fetch(real, path, token=None):
    url = command(real, "dashboard").stdout.strip()
    url = (
        url.replace("/?", f"{path}?")
        if token is None
        else f"{url.split('/?')[0]}{path}?token={token}"
    )
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
            return reply.read()
    except urllib.error.HTTPError as error:
        error.close()
        return error.code


def test_a_paused_study_lets_the_next_run_and_goes_on_where_it_was(real):
    long = start_study(real.folder.store, tiny_plan(rounds=9999))
    short = start_study(real.folder.store, tiny_plan(rounds=2))
    real.wait_for(lambda: record(real, long).round > 1)
    assert record(real, short).state == "waiting"
    command(real, "pause", long)
    real.wait_for(lambda: record(real, short).state == "done")
    stopped = real.status()["studies"][long - 1]
    assert (stopped["state"], stopped["paused"], offers(real)[long].state) == (
        "running",
        True,
        "paused",
    )
    command(real, "resume", long)
    real.wait_for(lambda: record(real, long).round > stopped["round"])
    command(real, "cancel", long)
    assert "already ended" in command(real, "resume", long, expect=2).stderr


def test_a_study_repeats_on_schedule_and_offers_only_finished_models(real):
    first = start_study(real.folder.store, tiny_plan(rounds=2, repeat_hours=24))
    real.wait_for(lambda: record(real, first).state == "done")
    repeat = record(real, first + 1)
    assert repeat.plan_json == record(real, first).plan_json
    assert "It starts at" in real.study()["note"]
    assert (offers(real)[repeat.id].state, offers(real)[repeat.id].model_round) == ("scheduled", 0)
    assert repeat.condition(repeat.not_before - 60) == "scheduled"
    assert repeat.condition(repeat.not_before + 1) == "waiting"
    command(real, "cancel", "tiny")
    assert real.study()["id"] == repeat.id


def test_a_rollback_holds_sites_and_export_at_a_model_which_pruning_spares(real, tmp_path):
    command(real, "rollback", "--study", 1, "--round", 2)
    real.wait_for(lambda: offers(real)[1].is_held)
    assert offers(real)[1].model_round == 2
    assert model_registry.prune(real.folder, 2, study=1) == 3
    listed = json.loads(command(real, "models", "--study", 1, "--json").stdout)["models"]
    assert [(m["round"], m["held"], m["best"]) for m in listed] == [
        (2, True, False),
        (5, False, False),
        (6, False, True),
    ]
    command(real, "export", "--out", out := tmp_path / "model.onnx")
    assert out.read_bytes() == real.folder.model_path(1, 2).read_bytes()
    assert "study 1, round 2 of 6" in command(real, "card").stdout
    assert (
        "no such model any more"
        in command(real, "rollback", "--study=1", "--round=3", expect=2).stderr
    )
    command(real, "rollback", "--undo")
    real.wait_for(lambda: offers(real)[1].model_round == 6)


def test_a_backup_made_during_a_study_restores_to_a_state_that_finishes_alike(real, tmp_path):
    number = start_study(real.folder.store, tiny_plan(rounds=9999))
    real.wait_for(lambda: record(real, number).round > 2)
    command(real, "backup", "--out", file := tmp_path / "hub.zip")
    command(real, "cancel", number)
    assert "not an empty folder" in command(real, "restore", file, expect=2).stderr
    nasion("coordinator", "restore", tmp_path / "hub", file)
    nasion("coordinator", "audit", tmp_path / "hub")
    restored = open_folder(tmp_path / "hub")
    checkpoint = restored.store.resume(number)[1]
    for folder in (restored, real.folder):
        weights = weights_in(folder.model_path(number, checkpoint.round).read_bytes())
        assert encode_tensors(weights) == encode_tensors(
            {n: checkpoint.weights[n] for n in weights}
        )
    assert restored.authority().certificate == real.folder.authority().certificate
    assert [site.fingerprint for site in restored.store.sites()] == [
        site.fingerprint for site in real.folder.store.sites()
    ]

    with zipfile.ZipFile(other := tmp_path / "other.zip", "w") as archive:
        archive.writestr("state.sqlite", "")
    (torn := tmp_path / "torn.zip").write_bytes(file.read_bytes()[:-99])
    for bad in (other, torn):
        assert "damaged" in nasion("coordinator", "restore", tmp_path / "new", bad, expect=2).stderr
        assert not (tmp_path / "new").exists()


def test_health_and_metrics_are_served(real):
    with channel(real) as to:
        check = health_pb2_grpc.HealthStub(to).Check
        assert (
            check(health_pb2.HealthCheckRequest()).status == health_pb2.HealthCheckResponse.SERVING
        )
        with pytest.raises(grpc.RpcError):
            check(health_pb2.HealthCheckRequest(service="other"))
    families = text_string_to_metric_families(fetch(real, "/metrics").decode())
    first = {family.name: family.samples[0] for family in families if family.samples}
    assert (first["nasion_study_round"].value, first["nasion_healthy"].value) == (6, 1)
    assert first["nasion_site_online"].labels == {"site": "north"}


@pytest.mark.parametrize("path", ["/", "/status", "/metrics", "/models/1/6.onnx"])
def test_nothing_is_served_without_the_token(real, path):
    assert [fetch(real, path, token) for token in ("", "wrong", "%C3%A9")] == [401] * 3
    assert isinstance(fetch(real, path), bytes)


def test_only_models_can_be_downloaded(real):
    assert fetch(real, "/models/1/6.onnx") == real.folder.model_path(1, 6).read_bytes()
    assert [fetch(real, path) for path in ("/models/1/7.onnx", "/models/../authority.key")] == [
        404
    ] * 2


def test_in_a_browser_the_dashboard_keeps_up_and_markup_stays_text(real, tmp_path):
    store = real.folder.store
    store.invite(MARKUP, "an invitation", 0)
    report = store.history(1)[1]["north"]
    scores = Scores(auroc=0.875, balanced_accuracy=0.8, loss=0.4)
    said = {"epsilon": 2.5, "montage": (MARKUP[:32],), "federated": scores, "alone": scores}
    store._change(
        "INSERT INTO reports VALUES (1, 3, ?, ?)",
        MARKUP,
        report.model_copy(update=said).model_dump_json(),
    )
    store._change("UPDATE studies SET note = ? WHERE id = 1", MARKUP)
    number = start_study(store, tiny_plan(rounds=9999))
    url = command(real, "dashboard").stdout.strip()
    shown = page_as_shown(url, tmp_path, "--timeout=6000", "--virtual-time-budget=60000")
    last = record(real, number).round
    command(real, "cancel", number)

    body = shown.split("<script>")[0]
    assert "<img" not in body
    assert body.count('&lt;img id="planted"') == 4
    assert "ε 2.50 per subject in study 1" in body
    assert "held-out AUROC 0.88" in body
    assert "Download the model of round" in body
    assert 0 < int(re.search(r"Round (\d+) of 9999", body)[1]) <= last
    assert not re.search(r'(src|href)="(?!/|data:)', body.replace(MARKUP, ""))
