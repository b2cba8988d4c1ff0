"""Site processes that send made-up updates through the real link, without torch or EEG."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import grpc
import numpy as np

from nasion_coordinator.admin import actions
from nasion_edge.site.connection.joining import join
from nasion_edge.site.connection.link import connected
from nasion_edge.site.privacy.audit import send_log_head
from nasion_edge.site.privacy.secure_sum import SumParticipant
from nasion_edge.site.state.folder import open_site, read_identity
from nasion_edge.site.state.ledger import Ledger
from nasion_edge.site.work import rounds
from nasion_models.scaling import trained_part
from nasion_protos.study.plan import Plan
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.tensors import decode_tensors
from nasion_protos.wire.updates import Update, seeded
from tests.support import forks
from tests.support.tiny_studies import SUMS, report

STAGES = ("advert", "sealed_shares", "masked", "confirmation", "revealed")


def toy_changes(site, round, template):
    rng = seeded(site, round)
    return {
        n: np.asarray(rng.random(a.shape, np.float32) - 0.5, np.float32)
        for n, a in sorted(template.items())
    }


def enrol(real, name):
    line = actions.invite(real.folder, name, 1).as_line()
    return join(real.root / name, line, real.root, auto_approve=True)


def _dying_before(stage, answers_of):
    def answers(party, digest, round_id, *rest):
        real, prompt = answers_of(party, digest, round_id, *rest), None
        while True:
            answer = real.send(prompt)
            if round_id.round == 1 and answer.WhichOneof("stage") == stage:
                os._exit(9)
            prompt = yield answer

    return answers


def run_toy(path, dies_before=None):
    """Until it is killed. In round 1 it dies just before it would send that stage's answer."""
    site, tag = open_site(path), b""
    identity = read_identity(site)
    party = SumParticipant(
        identity.signer, identity.authority, site.policy, Ledger(site.ledger_path)
    )
    if dies_before:
        rounds.secure_answers = _dying_before(dies_before, rounds.secure_answers)
    with connected(site, identity) as link:
        while True:
            request, tag = wire.AwaitWorkRequest(known_tag=tag, wait_s=25), b""
            with suppress(grpc.RpcError):
                work = link.ask("AwaitWork", "request", request, timeout=60, wait_for_ready=True)
                for offer in work.studies:
                    if offer.action:
                        _take_round(link, party, site.name, offer)
                        send_log_head(site, identity, link)
                tag = work.tag


def run_toys(paths):
    with ThreadPoolExecutor(len(paths)) as threads:
        [*threads.map(run_toy, paths)]


def _take_round(link, party, name, offer):
    round_id = wire.RoundId(study=offer.id, round=offer.round)
    study, template = Plan.model_validate_json(offer.plan_json).study, SUMS
    weights = b""
    if offer.round:
        weights = link.fetch("FetchWeights", "request", round_id, 2**30)
        template = trained_part(decode_tensors(weights))
    update = Update(toy_changes(name, offer.round, template) if offer.round else SUMS, report())
    if study.privacy.secure_aggregation:
        rounds.sum_securely(link, party, study, round_id, update, template, weights)
    else:
        link.send_update(round_id, "weight changes", update)


@contextmanager
def toy_processes():
    """Yields `start(target, *arguments)`."""
    started = []

    def start(target, *arguments):
        started.append(forks.start(target, *arguments))
        return started[-1]

    try:
        yield start
    finally:
        for process in started:
            process.kill()
        for process in started:
            process.join()
