"""`nasion site run`: wait for work, do it, keep the model, and outlast any lost connection."""

import json
import logging
import random
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial

import grpc
from grpc import StatusCode

from nasion_edge.site.audit import record_message, record_update
from nasion_edge.site.folder import (
    AUTHORITY,
    CERTIFICATE,
    KEY,
    Site,
    read_certificate,
    read_key,
    read_notes,
)
from nasion_edge.site.heartbeat import Heart
from nasion_edge.site.keeping import keep_model, kept_round
from nasion_edge.site.link import (
    CALL_TIMEOUT_S,
    TRANSFER_TIMEOUT_S,
    open_channel,
    received,
    update_parts,
    why_unreachable,
)
from nasion_edge.site.participation import Participation
from nasion_edge.site.stepping import take_steps
from nasion_edge.site.studies import Offered, describe, remember_offer
from nasion_protos.errors import InputError, NasionError
from nasion_protos.files import sole_use, write_whole
from nasion_protos.keys import certificate_pem, key_bytes
from nasion_protos.tensors import TransferError, decode_tensors
from nasion_protos.transport import LONGEST_WAIT_S
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs

log = logging.getLogger(__name__)

_LONGEST_RETRY_S = 15.0
# Approval and repairs happen on this machine, so the coordinator cannot announce them.
_LOOK_AGAIN_S = {wire.ACTIVITY_AWAITING_APPROVAL: 1.0, wire.ACTIVITY_UNABLE: 5.0}


def run_site(site: Site) -> None:
    """Until interrupted."""
    authority = certificate_pem(read_certificate(site.path / AUTHORITY))
    certificate = certificate_pem(read_certificate(site.path / CERTIFICATE))
    key = key_bytes(read_key(site.path / KEY))
    with (
        sole_use(site.lock_path, f"{site.path}: this site is already running. Stop it first."),
        open_channel(site.coordinator, authority, key, certificate) as channel,
    ):
        _Agent(site, stubs.FederationStub(channel)).run(authority, certificate)


@dataclass(frozen=True)
class _Status:
    """For `site status`."""

    studies: dict[str, str]
    connected: bool = False
    problem: str | None = None


class _Agent:
    def __init__(self, site: Site, stub: stubs.FederationStub) -> None:
        self._site = site
        self._stub = stub
        self._heart = Heart(stub)
        self._participation: Participation | None = None
        self._status = _Status(studies=read_notes(site.status_path).get("studies", {}))
        self._shown: set[str] = set()
        self._unable = False

    def run(self, authority: bytes, certificate: bytes) -> None:
        tag, wait_s, retry_s = b"", 0.0, 0.0
        try:
            while True:
                try:
                    request = wire.AwaitWorkRequest(known_tag=tag, wait_s=wait_s)
                    work = self._stub.AwaitWork(request, timeout=wait_s + CALL_TIMEOUT_S)
                    if not self._status.connected:
                        self._publish(_Status(self._status.studies, connected=True))
                        log.info("Connected to %s as %s.", self._site.coordinator, self._site.name)
                    wait_s = _LOOK_AGAIN_S.get(self._attend_to(work), LONGEST_WAIT_S)
                    tag, retry_s = work.tag, 0.0
                except (grpc.RpcError, TransferError) as error:
                    tag = b""
                    self._explain(error, authority, certificate)
                    retry_s = min(max(2 * retry_s, 0.25), _LONGEST_RETRY_S)
                    time.sleep(random.uniform(0.5, 1) * retry_s)
        finally:
            self._heart.stop()

    def _explain(self, error: Exception, authority: bytes, certificate: bytes) -> None:
        if not isinstance(error, grpc.RpcError):
            problem = f"The coordinator sent something unreadable: {error}."
        elif error.code() == StatusCode.PERMISSION_DENIED:
            raise NasionError(
                f"The coordinator refuses this site: {error.details()}. "
                "Ask the study lead for a new invitation, and join with a new folder."
            ) from None
        elif error.code() in (StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED):
            problem = why_unreachable(self._site.coordinator, authority, certificate)
        else:
            problem = f"The coordinator failed a request: {error.details()}."
        self._publish(_Status(self._status.studies, problem=f"{problem} This site keeps trying."))

    def _attend_to(self, work: wire.Work) -> "wire.Activity.ValueType":
        offers = [(remember_offer(self._site, o.id, o.plan_json), o) for o in work.studies]
        listed = {offered.folder.name: offer.state for offered, offer in offers}
        self._publish(replace(self._status, studies=listed))
        open_offers = [pair for pair in offers if pair[1].state in ("waiting", "running")]
        with_models = [pair for pair in offers if pair[1].model_round and pair[0].approved]
        heartbeat = wire.Heartbeat(study=open_offers[0][1].id if open_offers else 0)
        problem = None
        # Trouble with an ended study, or a queued one, must not keep the site out of this one.
        for offered, offer in with_models:
            try:
                self._fetch_model(offered, offer, newest=offer is with_models[-1][1])
            except (InputError, OSError) as error:
                problem = str(error)
        try:
            if open_offers:
                heartbeat.activity = self._take_part(*open_offers[0])
            else:
                self._participation = None
        except (InputError, OSError) as error:
            heartbeat.activity = wire.ACTIVITY_UNABLE
            problem = f"{error} This site takes part once that is mended."
        for offered, _ in open_offers[1:]:
            with suppress(InputError):  # said when its turn comes
                self._show(offered)
        self._unable = heartbeat.activity == wire.ACTIVITY_UNABLE
        self._heart.announce(heartbeat)
        self._publish(replace(self._status, problem=problem))
        return heartbeat.activity

    def _take_part(self, offered: Offered, offer: wire.StudyOffer) -> "wire.Activity.ValueType":
        self._show(offered)
        if not offered.approved:
            return wire.ACTIVITY_AWAITING_APPROVAL
        if not self._unable:
            self._heart.announce(wire.Heartbeat(activity=wire.ACTIVITY_WORKING, study=offer.id))
        participation = self._participation = self._participation_in(offered)
        if offer.action == wire.ACTION_NONE:
            if offer.state == "waiting":
                participation.trainer()  # features are ready by the time they are asked for
            return wire.ACTIVITY_WORKING
        round_id = wire.RoundId(study=offer.id, round=offer.round)
        name = offered.plan.study.name
        try:
            if offer.action == wire.ACTION_SUM:
                update = participation.sums()
            else:
                weights = received(self._stub.FetchWeights(round_id, timeout=TRANSFER_TIMEOUT_S))
                trains = offer.action == wire.ACTION_TRAIN
                record = partial(record_message, offered, offer.round)
                stream = partial(take_steps, self._stub, round_id, record)
                update = participation.work(
                    offer.round, decode_tensors(weights), trains=trains, stream=stream
                )
            record_update(offered, offer.round, update)
            self._stub.SendUpdate(update_parts(round_id, update), timeout=TRANSFER_TIMEOUT_S)
        except grpc.RpcError as error:
            if error.code() not in (StatusCode.FAILED_PRECONDITION, StatusCode.INVALID_ARGUMENT):
                raise
            log.warning(
                "%s: round %d went on without this site: %s.", name, offer.round, error.details()
            )
        else:
            if (loss := update.report.training_loss) is not None:
                log.info("%s: trained round %d, loss %.3f.", name, offer.round, loss)
        return wire.ACTIVITY_WORKING

    def _fetch_model(self, offered: Offered, offer: wire.StudyOffer, *, newest: bool) -> None:
        final = offer.state == "done"
        if kept_round(offered) == (offer.model_round, final):
            return
        round_id = wire.RoundId(study=offer.id, round=offer.model_round)
        try:
            content = received(self._stub.FetchModel(round_id, timeout=TRANSFER_TIMEOUT_S))
        except grpc.RpcError as error:
            if error.code() != StatusCode.NOT_FOUND:
                raise
            raise InputError(
                f"The coordinator no longer has the model of study {offer.id}. "
                "If you need it, ask the study lead."
            ) from None
        keep_model(self._participation_in(offered), content, final=final, newest=newest)

    def _participation_in(self, offered: Offered) -> Participation:
        current = self._participation
        return current if current and current.offered == offered else Participation(offered)

    def _show(self, offered: Offered) -> None:
        if offered.folder.name not in self._shown:
            log.info("%s", describe(offered))
            self._shown.add(offered.folder.name)
            if not offered.approved:
                log.info("To take part, run: nasion site approve %s", self._site.path)

    def _publish(self, status: _Status) -> None:
        """A problem is logged once, however long it lasts."""
        if status.problem and status.problem != self._status.problem:
            log.error("%s", status.problem)
        if status != self._status:
            self._status = status
            write_whole(self._site.status_path, json.dumps(asdict(status)))
