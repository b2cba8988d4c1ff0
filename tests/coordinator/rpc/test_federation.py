"""Rounds over gRPC at a real coordinator process, with the test playing three sites."""

import os
import queue
from contextlib import ExitStack
from itertools import islice

import grpc
import numpy as np
import pytest
from grpc import StatusCode

from nasion_coordinator.admin import actions
from nasion_edge.site.connection.joining import join
from nasion_edge.site.connection.link import open_channel, received, update_parts
from nasion_edge.site.state.folder import AUTHORITY, CERTIFICATE, KEY
from nasion_models.onnx_files.model_file import weights_in
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs
from nasion_protos.wire.tensors import decode_tensors
from nasion_protos.wire.updates import Update
from tests.support.federations import Federation
from tests.support.tiny_studies import SUMS, filled, report, start_study, tiny_plan

LARGE = {"kernel": np.arange(1_500_000, dtype=np.float32)}  # 6 MB; a gRPC message takes 4 MiB
FIRST, SECOND = (wire.RoundId(study=1, round=number) for number in (1, 2))
PATIENTLY = {"timeout": 120, "wait_for_ready": True}


@pytest.fixture
def in_round_1(tmp_path):
    """The federation, and a stub for each site."""
    with ExitStack() as stack:
        real, sites = Federation(tmp_path, stack), []
        start_study(real.folder.store, tiny_plan(rounds=2), LARGE)
        real.serve()
        real.wait_for(lambda: "Listening" in real.log("coordinator"))
        for name in "abc":
            line = actions.invite(real.folder, name, 1).as_line()
            site = join(tmp_path / name, line, tmp_path, auto_approve=True)
            identity = [(site.path / file).read_bytes() for file in (AUTHORITY, KEY, CERTIFICATE)]
            channel = stack.enter_context(open_channel(site.coordinator, *identity))
            sites.append(stubs.FederationStub(channel))
        for site in sites:
            site.SendUpdate(update_parts(wire.RoundId(study=1), Update(SUMS, report())))
        real.wait_for(lambda: real.study()["state"] == "running")
        yield real, sites
    assert "Traceback" not in real.log("coordinator")


def parts(round_id, value, template=LARGE):
    return update_parts(round_id, Update(filled(template, value), report()))


def refusal(site, sent):
    with pytest.raises(grpc.RpcError) as raised:
        site.SendUpdate(iter(sent), **PATIENTLY)
    return raised.value.code(), raised.value.details()


def test_large_transfers_arrive_whole_and_bad_or_torn_ones_do_not_stop_the_round(in_round_1):
    real, (a, b, c) = in_round_1
    broadcast = decode_tensors(received(a.FetchWeights(FIRST)))
    np.testing.assert_array_equal(broadcast["kernel"], LARGE["kernel"])

    assert refusal(a, islice(parts(FIRST, 100), 3))[0] == StatusCode.DATA_LOSS
    assert refusal(a, parts(SECOND, 100))[0] == StatusCode.FAILED_PRECONDITION
    a.SendUpdate(parts(FIRST, 1))
    a.SendUpdate(parts(FIRST, 100))
    absurd = list(parts(FIRST, 1))
    absurd[0].header.report.training_loss = np.nan
    for sent, reason in [
        (parts(FIRST, np.nan), "not finite"),
        (parts(FIRST, 1, {"other": LARGE["kernel"]}), "kernel is missing"),
        (parts(FIRST, 1, {"kernel": np.tile(LARGE["kernel"], 3)}), "over the limit"),
        (absurd, "out of range"),
    ]:
        code, details = refusal(b, sent)
        assert code == StatusCode.INVALID_ARGUMENT
        assert reason in details
    real.wait_for(lambda: "Refused b" in real.study()["note"])
    c.SendUpdate(parts(FIRST, 3))

    real.wait_for(lambda: real.study()["round"] == 1)
    model = weights_in(received(b.FetchModel(FIRST)))
    np.testing.assert_array_equal(model["kernel"], LARGE["kernel"] + 2)
    [offer] = b.AwaitWork(wire.AwaitWorkRequest()).studies
    assert (offer.action, offer.round, offer.model_round) == (wire.ACTION_TRAIN, 2, 1)


def test_a_coordinator_killed_in_a_round_asks_for_that_round_again(in_round_1):
    real, (a, b, c) = in_round_1
    for site in (a, b, c):
        site.SendUpdate(parts(FIRST, 1))
    real.wait_for(lambda: real.study()["round"] == 1)
    a.SendUpdate(parts(SECOND, 100))
    real.kill("coordinator")
    assert not real.status()["serving"]

    real.serve()
    for site, value in [(a, 2), (b, 3), (c, 4)]:
        [offer] = site.AwaitWork(wire.AwaitWorkRequest(), **PATIENTLY).studies
        assert (offer.action, offer.round) == (wire.ACTION_TRAIN, 2)
        site.SendUpdate(parts(SECOND, value))
    model = weights_in(real.finish().read_bytes())
    np.testing.assert_array_equal(model["kernel"], LARGE["kernel"] + 1 + 3)


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot ask a process to stop")
def test_a_coordinator_stops_quietly_while_sites_wait_for_work_or_send(in_round_1):
    real, (a, b, _) = in_round_1
    request = wire.AwaitWorkRequest(known_tag=a.AwaitWork(wire.AwaitWorkRequest()).tag, wait_s=25)
    stalled = queue.SimpleQueue()
    stalled.put(next(parts(FIRST, 1)))
    calls = [a.AwaitWork.future(request) for _ in range(6)]
    calls.append(b.SendUpdate.future(iter(stalled.get, None)))
    for site in (a, b):
        site.SendHeartbeat(wire.Heartbeat())  # once it is answered, the calls before it are open
    coordinator = real.processes.pop("coordinator")
    coordinator.terminate()
    exit_code = coordinator.wait(120)
    stalled.put(None)
    assert exit_code == 0
    assert real.log("coordinator").endswith("Stopped.\n")
