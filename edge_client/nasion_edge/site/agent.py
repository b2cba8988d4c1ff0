"""`nasion site run`: wait for work, do it, keep the model, and outlast any lost connection."""

import json
import logging
import random
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

import grpc
from grpc import StatusCode

from nasion_edge.site.connection.diagnosis import diagnose
from nasion_edge.site.connection.heartbeat import HeartbeatSender
from nasion_edge.site.connection.link import Link, connected
from nasion_edge.site.connection.renewal import renew, seconds_until_renewal
from nasion_edge.site.privacy.audit import send_log_head
from nasion_edge.site.privacy.consent import forget_the_withdrawn
from nasion_edge.site.privacy.disclosure import describe
from nasion_edge.site.privacy.policy_changes import log_changes
from nasion_edge.site.state.folder import Site, open_site, read_identity, read_notes
from nasion_edge.site.state.offers import OfferedStudy, forget_offers, remember_offer
from nasion_edge.site.state.policy import Declined, decline_if
from nasion_edge.site.work.model_store import is_on_top, keep_model, kept_round
from nasion_edge.site.work.participation import Participation
from nasion_edge.site.work.rounds import take_round
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.base.files import remove_partial_files, restrict_to_owner, sole_use, write_whole
from nasion_protos.base.systemd import Watchdog, notify
from nasion_protos.study.versions import VERSION, is_older, plain_version
from nasion_protos.trust.keys import certificate_pem
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.tensors import TransferError
from nasion_protos.wire.transport import LONGEST_WAIT_S

log = logging.getLogger(__name__)

_LONGEST_RETRY_S = 15.0
_MOST_OFFERS = 256
# Approval and repairs happen on this machine, so the coordinator cannot announce them.
_LOOK_AGAIN_S = {
    wire.ACTIVITY_AWAITING_APPROVAL: 1.0,
    wire.ACTIVITY_UNABLE: 5.0,
    wire.ACTIVITY_DECLINED: 5.0,
}


def run_site(site: Site) -> None:
    """Until interrupted."""
    with sole_use(site.lock_path, site.already_running):
        restrict_to_owner(site.path)
        remove_partial_files(site.path / "studies", site.cache_path)
        _Agent(site).run()


@dataclass(frozen=True)
class _Status:
    """For `site status`."""

    studies: dict[str, str]
    connected: bool = False
    problem: str | None = None


class _Agent:
    _link: Link
    _heart: HeartbeatSender

    def __init__(self, site: Site) -> None:
        self._site = site
        self._participation: Participation | None = None
        self._status = _Status(studies=read_notes(site.status_path).get("studies", {}))
        self._shown: set[str] = set()
        self._watchdog = Watchdog()

    def run(self) -> None:
        while True:
            self._identity = read_identity(self._site)
            with connected(self._site, self._identity) as self._link:
                self._heart = HeartbeatSender(self._link, self._watchdog)
                notify("READY=1")
                try:
                    self._until_renewed()
                finally:
                    self._heart.stop()
            log.info("Renewed this site's certificate.")

    def _until_renewed(self) -> None:
        retry_s, work = 0.0, wire.Work()
        while True:
            self._watchdog.feed()
            try:
                if not work.tag:
                    self._follow_settings()
                renewal_s = seconds_until_renewal(self._identity.signer.certificate)
                if renewal_s <= 0 and work.tag:
                    return renew(self._site, self._identity, self._link)
                work = self._next_work(work, min(max(renewal_s, 0), LONGEST_WAIT_S))
                retry_s = 0.0
            except (grpc.RpcError, TransferError, InputError, OSError) as error:
                work = wire.Work()
                self._explain(error)
                retry_s = min(max(2 * retry_s, 0.25), _LONGEST_RETRY_S)
                time.sleep(random.uniform(0.5, 1) * retry_s)

    def _next_work(self, known: wire.Work, wait_s: float) -> wire.Work:
        """Wait until the work differs from `known`, and attend to it."""
        heartbeat = self._heart.heartbeat
        request = wire.AwaitWorkRequest(
            known_tag=known.tag, wait_s=wait_s, heartbeat=heartbeat, version=VERSION
        )
        call = self._link.await_work(request)
        try:
            while True:
                try:
                    # In short waits, since Windows does not interrupt one for Ctrl-C.
                    work = call.result(timeout=_LOOK_AGAIN_S.get(heartbeat.activity, 1.0))
                    break
                except grpc.FutureTimeoutError:
                    self._watchdog.feed()
                    if known.tag and heartbeat.activity in _LOOK_AGAIN_S:
                        self._attend_to(known)
                        if self._heart.heartbeat != heartbeat:
                            return wire.Work()
        finally:
            call.cancel()
        if not self._status.connected:
            self._publish(_Status(self._status.studies, connected=True))
            log.info("Connected to %s as %s.", self._site.coordinator, self._site.name)
        self._attend_to(work)
        return work

    def _explain(self, error: Exception) -> None:
        if isinstance(error, InputError | OSError):
            problem = str(error)
        elif not isinstance(error, grpc.RpcError):
            problem = f"The coordinator sent something that cannot be used: {error}."
        elif error.code() == StatusCode.ABORTED:
            log.info("The round is taken again: %s.", error.details())
            return
        elif error.code() == StatusCode.PERMISSION_DENIED:
            raise NasionError(
                f"The coordinator refuses this site: {error.details()}. "
                "Ask the study lead for a new invitation, and join again."
            ) from None
        elif error.code() in (StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED):
            certificates = self._identity.authority, self._identity.signer.certificate
            problem = diagnose(self._site.coordinator, *map(certificate_pem, certificates)).message
        else:
            problem = f"The coordinator failed a request: {error.details()}."
        self._publish(_Status(self._status.studies, problem=f"{problem} This site keeps trying."))

    def _follow_settings(self) -> None:
        """Before all work, so that a new policy holds at once, and a broken one stops the site."""
        self._site = replace(open_site(self._site.path), coordinator=self._site.coordinator)
        log_changes(self._site)
        forget_the_withdrawn(self._site, self._let_go)

    def _let_go(self) -> None:
        self._participation = None

    def _attend_to(self, work: wire.Work) -> None:
        self._heart.is_busy = True
        try:
            self._follow_settings()
            heartbeat, problem = self._attend(work)
        finally:
            self._heart.is_busy = False
        self._heart.announce(heartbeat)
        self._publish(replace(self._status, problem=problem))

    def _attend(self, work: wire.Work) -> tuple[wire.Heartbeat, str | None]:
        offers = [
            (remember_offer(self._site, offer.id, offer.plan_json), offer)
            for offer in work.studies[:_MOST_OFFERS]
        ]
        listed = {offered.folder.name: offer.state for offered, offer in offers}
        if listed != self._status.studies:
            self._publish(replace(self._status, studies=listed))
            forget_offers(self._site, listed)
        open_offers = [pair for pair in offers if pair[1].state in ("waiting", "running")]
        # When an approval ends, the model that the site has stays in its place.
        with_models = [
            (offered, offer)
            for offered, offer in offers
            if offer.model_round and (offered.approved or (offered.folder / "model.json").exists())
        ]
        for offered, offer in offers:
            if offer.model_is_withheld:
                self._tell_of_withheld_model(offered)
        heartbeat = wire.Heartbeat(study=open_offers[0][1].id if open_offers else 0)
        problem = None
        # Trouble with an ended study, or a queued one, must not keep the site out of this one.
        with_models.sort(key=lambda pair: pair[1].is_held)
        for offered, offer in with_models:
            try:
                self._fetch_model(offered, offer, newest=offer is with_models[-1][1])
            except (InputError, OSError) as error:
                problem = str(error)
        try:
            if open_offers:
                heartbeat.activity = self._take_part(*open_offers[0])
            else:
                self._let_go()
        except Declined as error:
            heartbeat.activity, problem = wire.ACTIVITY_DECLINED, str(error)
        except (InputError, OSError) as error:
            heartbeat.activity = wire.ACTIVITY_UNABLE
            problem = f"{error} This site takes part once that is mended."
        for offered, _ in open_offers[1:]:
            with suppress(InputError):  # said when its turn comes
                self._show(offered)
        return heartbeat, problem

    def _take_part(
        self, offered: OfferedStudy, offer: wire.StudyOffer
    ) -> "wire.Activity.ValueType":
        if is_older(VERSION, needed := plain_version(offer.needs_version)):
            raise InputError(
                f"Study {offer.id} needs Nasion {needed} or later, and {self._site.name} runs "
                f"{VERSION}. Upgrade Nasion here."
            )
        self._show(offered)
        decline_if(offered.objections, offered.id)
        offered.require_not_ended()
        if not offered.approved:
            return wire.ACTIVITY_AWAITING_APPROVAL
        before = self._heart.heartbeat
        in_trouble = before.activity in (wire.ACTIVITY_UNABLE, wire.ACTIVITY_DECLINED)
        if not (in_trouble and before.study == offer.id):
            self._heart.announce(wire.Heartbeat(activity=wire.ACTIVITY_WORKING, study=offer.id))
        participation = self._participation = self._participation_in(offered)
        if offer.action != wire.ACTION_NONE:
            take_round(self._link, self._identity, participation, offer)
        elif offer.state == "waiting":
            participation.trainer()  # features are ready by the time they are asked for
        return wire.ACTIVITY_WORKING

    def _fetch_model(self, offered: OfferedStudy, offer: wire.StudyOffer, *, newest: bool) -> None:
        final = offer.state == "done"
        in_place = not newest or is_on_top(offered)
        is_kept = in_place and kept_round(offered) == (offer.model_round, final)
        if is_kept or not offered.approved or offered.objections:
            return
        round_id = wire.RoundId(study=offer.id, round=offer.model_round)
        limit = int(self._site.policy.max_model_mb * 2**20)
        try:
            content = self._link.fetch("FetchModel", "request for a model", round_id, limit)
        except TransferError as error:
            raise InputError(f"The model of study {offer.id} is refused: {error}.") from None
        except grpc.RpcError as error:
            if error.code() != StatusCode.NOT_FOUND:
                raise
            raise InputError(
                f"The coordinator no longer has the model of study {offer.id}. "
                "If you need it, ask the study lead."
            ) from None
        participation = self._participation_in(offered)
        keep_model(
            participation,
            content,
            round=offer.model_round,
            final=final,
            newest=newest,
            held=offer.is_held,
        )
        if final:
            send_log_head(self._site, self._identity, self._link)

    def _tell_of_withheld_model(self, offered: OfferedStudy) -> None:
        if (key := f"withheld {offered.folder.name}") not in self._shown and offered.approved:
            self._shown.add(key)
            log.info(
                "This site had no part in study %d, and so does not get its model. The study lead "
                "can give it with: nasion coordinator share DIR %d %s",
                *(offered.id, offered.id, self._site.name),
            )

    def _participation_in(self, offered: OfferedStudy) -> Participation:
        current = self._participation
        return current if current and current.offered == offered else Participation(offered)

    def _show(self, offered: OfferedStudy) -> None:
        if offered.folder.name not in self._shown:
            log.info("%s", describe(offered))
            self._shown.add(offered.folder.name)
            if not (offered.approved or offered.objections):
                log.info("To take part, run: nasion site approve %s", self._site.path)

    def _publish(self, status: _Status) -> None:
        """A problem is logged once, however long it lasts."""
        if status.problem and status.problem != self._status.problem:
            log.error("%s", status.problem)
        if status != self._status:
            self._status = status
            with suppress(OSError):  # a full disk is reported by what needs it more
                write_whole(self._site.status_path, json.dumps(asdict(status)))
