"""A secure round of real site code against a mock coordinator that checks nothing.

It stands in for the gRPC stub of each site's link, so it shows what the sites refuse by themselves.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import numpy as np
from cryptography import x509

from nasion_coordinator.aggregation.secure_sum import Abandoned, SecureSum, SumCandidate
from nasion_edge.site.connection.link import Link
from nasion_edge.site.state.folder import read_identity
from nasion_edge.site.work.rounds import take_round
from nasion_protos.base.errors import InputError
from nasion_protos.trust.audit_log import AuditLog
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.tensors import Assembly, chunks_of, encode_tensors
from nasion_protos.wire.updates import Report, Update

WEIGHTS = {"kernel": np.ones(4, np.float32)}


class _Over(grpc.RpcError):
    def __init__(self, code=grpc.StatusCode.RESOURCE_EXHAUSTED):
        self.code = lambda: code


def secure_round(offers, *, weights=(), unlabelled=()):
    """Returns whether the coordinator got a sum, and each site's refusal."""
    weights, entrants, attempts = dict(weights), {}, []

    def advance():
        if attempts:
            attempts[0].next_stage()
        else:
            attempts.append(SecureSum(tuple(sorted(entrants)), entrants, 5, 0, lambda *_: None))

    everyone = threading.Barrier(len(offers), advance, timeout=120)

    def prompts(name, parts):
        next(parts)
        signed = _next_answer(parts).advert
        certificate = x509.load_der_x509_certificate(signed.certificate)
        entrants[name] = SumCandidate(signed, wire.Advert.FromString(signed.content), certificate)
        everyone.wait()
        while name in attempts[0].prompts:
            yield attempts[0].prompts[name]
            attempts[0].take(name, _next_answer(parts))
            everyone.wait()

    def take_part(offered):
        site = offered.site

        class Call:
            def __init__(self, replies, cancel=lambda: None):
                self._replies, self.cancel = iter(replies), cancel

            def __iter__(self):
                return self

            def __next__(self):
                return next(self._replies)

        def lodge(*_, **__):
            raise _Over

        link = Link.__new__(Link)
        own = encode_tensors(weights.get(site.name, WEIGHTS))
        link.log, link._stub = (
            AuditLog(site.audit_path),
            SimpleNamespace(
                FetchWeights=lambda *_, **__: Call(chunks_of(own)),
                SumSecurely=lambda parts: Call(prompts(site.name, parts), everyone.abort),
                LodgeHead=lodge,
            ),
        )
        change = {"kernel": np.random.default_rng().random(4, np.float32)}
        update = Update(
            {} if site.name in unlabelled else change, Report(windows=(1, 1), subjects=1)
        )
        participation = SimpleNamespace(
            offered=offered, undelivered=None, work=lambda *_, **__: update
        )
        asked = wire.StudyOffer(id=offered.id, action=wire.ACTION_TRAIN, round=1)
        try:
            take_round(link, read_identity(site), participation, asked)
        except InputError as error:
            return site.name, str(error)
        except (threading.BrokenBarrierError, Abandoned):
            return None

    with ThreadPoolExecutor(len(offers)) as threads:
        refusals = dict(filter(None, threads.map(take_part, offers)))
    return bool(attempts) and attempts[0].total is not None, refusals


def _next_answer(parts):
    assembly = Assembly()
    while not assembly.is_complete:
        assembly.add(next(parts).chunk)
    return wire.SecureAnswer.FromString(assembly.whole())
