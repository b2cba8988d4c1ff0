"""Secure sums between a real coordinator and real site processes, which die."""

import grpc
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nasion_coordinator.admin import actions
from nasion_edge.site.connection.link import connected
from nasion_edge.site.privacy.secure_sum import SumParticipant
from nasion_edge.site.state.folder import read_identity
from nasion_edge.site.state.ledger import Ledger
from nasion_edge.site.work.rounds import sum_securely
from nasion_models.onnx_files.model_file import weights_in
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.updates import Update
from tests.support.federations import federation
from tests.support.tiny_studies import SUMS, WEIGHTS, report, start_study, tiny_plan
from tests.support.toy_sites import STAGES, enrol, run_toy, toy_changes, toy_processes


@pytest.fixture(scope="module")
def coordinator(tmp_path_factory):
    with federation(tmp_path_factory.mktemp("federation")) as real:
        yield real


@pytest.fixture
def real(coordinator):
    with toy_processes() as coordinator.start:
        yield coordinator
    for site in coordinator.status()["sites"]:
        actions.revoke(coordinator.folder, site["name"])
    for study in coordinator.folder.store.studies():
        coordinator.folder.store.fail(study.id, "Its test has ended.")


def begin(real, prefix, count, **federation):
    sites = [enrol(real, f"{prefix}{number:02}") for number in range(count)]
    start_study(real.folder.store, tiny_plan(secure=True, **{"rounds": 1} | federation))
    return sites


def kernel_after(real, round):
    real.wait_for(lambda: real.study()["round"] >= round)
    return weights_in(real.folder.model_path(real.study()["id"], round).read_bytes())["kernel"]


def mean_change(sites, round):
    return np.mean([toy_changes(site.name, round, WEIGHTS)["kernel"] for site in sites], axis=0)


@pytest.mark.parametrize(("count", "stages"), [(10, STAGES[1:]), (30, STAGES * 2)])
def test_the_sum_is_right_with_processes_dying_at_each_stage(real, count, stages):
    sites = begin(real, f"of{count}-", count, deadline_s=5 if "advert" in stages else 600)
    fates = dict(zip(range(count), stages, strict=False))
    processes = [real.start(run_toy, site.path, fates.get(n)) for n, site in enumerate(sites)]
    counted = [site for n, site in enumerate(sites) if fates.get(n) not in STAGES[:3]]
    assert_allclose(kernel_after(real, 1) - WEIGHTS["kernel"], mean_change(counted, 1), atol=1e-6)
    assert [processes[n].exitcode for n in fates] == [9] * len(fates)


def test_a_round_that_falls_short_waits_and_is_summed_once_the_site_is_back(real):
    sites = begin(real, "short", 3)
    for site, fate in zip(sites, [None, None, "revealed"], strict=True):
        real.start(run_toy, site.path, fate)
    real.wait_for(lambda: "2 sites were left, and it takes 3" in real.log("coordinator"))
    real.wait_for(lambda: "1 more of 3 needed" in real.study()["note"])
    assert real.study()["round"] == 0
    real.kill("coordinator")
    real.serve()
    real.start(run_toy, sites[2].path)
    assert_allclose(kernel_after(real, 1) - WEIGHTS["kernel"], mean_change(sites, 1), atol=1e-6)


def test_updates_that_were_agreed_for_one_set_are_given_up_rather_than_summed_in_another(real):
    sites = begin(real, "bound", 4, rounds=2, deadline_s=5)
    fates = [None, None, "revealed", "revealed"]
    processes = [real.start(run_toy, s.path, fate) for s, fate in zip(sites, fates, strict=True)]
    real.wait_for(lambda: [each.exitcode for each in processes[2:]] == [9, 9])
    real.start(run_toy, sites[2].path)
    assert_array_equal(kernel_after(real, 1), WEIGHTS["kernel"])
    assert "bound to a sum with sites that are gone" in real.log("coordinator")
    assert_allclose(kernel_after(real, 2) - WEIGHTS["kernel"], mean_change(sites[:3], 2), atol=1e-6)


def test_a_clear_update_keys_in_anothers_name_and_a_replay_are_refused(real):
    victim, poser, third = sites = begin(real, "pose", 3, rounds=2)
    zeroth, update = wire.RoundId(study=real.study()["id"]), Update(SUMS, report())
    study, borrowed = real.folder.store.studies()[-1].plan.study, read_identity(victim)
    as_victim = SumParticipant(
        borrowed.signer, borrowed.authority, poser.policy, Ledger(poser.ledger_path)
    )
    real.wait_for(lambda: real.study()["note"])
    with connected(poser, read_identity(poser)) as link:
        with pytest.raises(grpc.RpcError, match="masked updates only"):
            link.send_update(zeroth, "feature sums", update)
        with pytest.raises(grpc.RpcError, match="not signed by this site for this round"):
            sum_securely(link, as_victim, study, zeroth, update, SUMS, b"")
    fourth = enrol(real, "pose-fourth")
    for site in (victim, third, fourth):
        real.start(run_toy, site.path)
    real.finish()
    with connected(victim, borrowed) as link, pytest.raises(grpc.RpcError, match="not open"):
        sum_securely(link, as_victim, study, zeroth, update, SUMS, b"")
    assert real.study()["sites"].keys() == {site.name for site in [*sites, fourth]} - {poser.name}
