"""A study in progress whose sums are secure. A failed attempt is made again, never in the clear."""

import asyncio
import logging
from collections.abc import Set
from dataclasses import dataclass, field

from cryptography import x509
from google.protobuf.message import DecodeError

from nasion_coordinator.aggregation.attendance import Activities
from nasion_coordinator.aggregation.round import Checkpoint
from nasion_coordinator.aggregation.secure_sum import (
    Abandoned,
    SecureSum,
    SumCandidate,
    choose_roster,
)
from nasion_coordinator.runs.plain_run import PlainRun
from nasion_protos.base.errors import NasionError
from nasion_protos.study.protections import FEWEST_SITES, MOST_SITES
from nasion_protos.trust.signatures import is_signed_by
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire import masks
from nasion_protos.wire.masks import SECRET_BYTES, threshold
from nasion_protos.wire.updates import RefusedUpdate, Report

log = logging.getLogger(__name__)

_SHORTEST_STAGE_S = 30.0
_MOST_GIVEN_UP = 3
_LONGEST_ADVERT = 2**16


class RoundOver(NasionError):
    """It closed without this site's numbers."""


@dataclass(eq=False)
class SiteStream:
    """One site's stream."""

    site: str
    entrant: SumCandidate
    report: Report
    prompts: "asyncio.Queue[wire.SecurePrompt | NasionError | None]" = field(
        default_factory=asyncio.Queue
    )
    """None once the site's numbers have been counted."""


class SecureRun(PlainRun):
    _streams: dict[str, SiteStream]
    _given_up = 0
    """Rounds in a row."""

    def sit(
        self, site: str, certificate: x509.Certificate, signed: wire.Signed, report: Report
    ) -> SiteStream:
        """A site's new stream takes the place of its old one, from the next attempt on."""
        self.round.check_report(report)
        if len(self._streams.keys() | {site}) > MOST_SITES:
            raise RefusedUpdate(f"a secure sum takes {MOST_SITES} sites at most")
        entrant = SumCandidate(signed, self._checked_advert(certificate, signed), certificate)
        if old := self._streams.get(site):
            self.leave(old)
        self._streams[site] = SiteStream(site, entrant, report)
        self.attendance.ready.add(site)
        self.attendance.refused.pop(site, None)
        return self._streams[site]

    def answer(self, stream: SiteStream, answer: wire.SecureAnswer) -> None:
        if self._attempt and self._streams.get(stream.site) is stream is self._summing.get(
            stream.site
        ):
            self._attempt.take(stream.site, answer)

    def leave(self, stream: SiteStream, why: NasionError | None = None) -> None:
        if self._streams.get(stream.site) is stream:
            del self._streams[stream.site]
            self.attendance.ready.discard(stream.site)
            stream.prompts.put_nowait(why or Abandoned("another stream has taken its place"))
            if self._attempt and self._summing.get(stream.site) is stream:
                self._attempt.prompts.pop(stream.site, None)

    async def close(self) -> None:
        self._dismiss(RoundOver("the study has stopped"))

    def _open_after(self, checkpoint: Checkpoint, lapsed: Set[str], now: float) -> None:
        if hasattr(self, "_streams"):
            for stream in self._streams.values():
                counted = (
                    self._summing.get(stream.site) is stream and stream.site in self.round.reports
                )
                stream.prompts.put_nowait(None if counted else RoundOver("its sum is complete"))
        super()._open_after(checkpoint, lapsed, now)
        self.largest_update_bytes += 8 * self.round.sum_length + 2 * _LONGEST_ADVERT
        self._streams = {}
        self._summing: dict[str, SiteStream] = {}
        self._attempt: SecureSum | None = None
        self._stage_began = now
        self._obstacle = ""

    def _is_due(self, known: Set[str], activities: Activities, now: float) -> bool:
        if not self.round.is_secure:
            return super()._is_due(known, activities, now)
        if self._attempt is None:
            self._obstacle = ""
            return super()._is_due(known, activities, now) and self._begin(known, now)
        patience_s = max(self.plan.study.federation.deadline_s, _SHORTEST_STAGE_S)
        if self._attempt.prompts and now - self._stage_began < patience_s:
            return False
        try:
            return self._go_on(self._attempt, now)
        except RefusedUpdate as error:  # the same numbers would come again
            self._summing = {}
            return self._give_up(f"{error}, so some site sends wrong numbers")
        except Abandoned as error:
            log.warning("Round %d: abandoned a secure sum: %s.", self.round.number, error)
            self._record("secure sum abandoned", reason=str(error))
            for stream in self._summing.values():
                self.leave(stream, Abandoned(str(error)))
            self._attempt, self._summing = None, {}
            return False

    def _begin(self, known: Set[str], now: float) -> bool:
        """Begin an attempt if it can. True if the round must be given up."""
        current = self.round
        entrants = {site: stream.entrant for site, stream in self._streams.items()}
        circle = {*entrants} | (current.trainers & known if current.trains else set())
        if chosen := choose_roster(entrants, circle, current.quorum):
            self._summing = {site: self._streams[site] for site in chosen[1]}
            entrants = {site: entrants[site] for site in self._summing}
            self._attempt = SecureSum(
                chosen[0], entrants, current.sum_length, current.quorum, current.add_averages
            )
            self._prompt(self._attempt, now)
        elif len(entrants) < threshold(circle):
            self._obstacle = (
                f"A secure sum needs {threshold(circle)} of the round's {len(circle)} sites. "
                "Revoke any that have left for good."
            )
        elif current.trains and self.attendance.is_overdue(now):
            return self._give_up("its updates are bound to a sum with sites that are gone")
        else:
            self._obstacle = (
                "These updates may be summed only with the sites of an earlier attempt."
            )
        return False

    def _give_up(self, reason: str) -> bool:
        """The weights stay as they are, and the next round has other updates."""
        log.warning("Round %d: given up: %s.", self.round.number, reason)
        self._record("round given up", reason=reason)
        self._given_up += 1
        if self.round.trains and self._given_up < _MOST_GIVEN_UP:
            return True
        self._folder.store.fail(self.id, f"No secure sum succeeds: {reason}.")
        self._attempt, self.is_broken = None, True
        return False

    def _go_on(self, attempt: SecureSum, now: float) -> bool:
        for site in [*attempt.prompts]:
            self.leave(self._summing[site], Abandoned("this site answered too late"))
        attempt.next_stage()
        if attempt.survivors and self.round.missing_targets({*attempt.survivors}):
            raise Abandoned("a target site dropped out")
        if attempt.total is None:
            self._prompt(attempt, now)
            return not attempt.prompts and self._go_on(attempt, now)
        self.round.add_sum(attempt.total, {s: self._summing[s].report for s in attempt.survivors})
        self._given_up = 0
        return True

    def _prompt(self, attempt: SecureSum, now: float) -> None:
        self._stage_began = now
        for site, prompt in [*attempt.prompts.items()]:
            if self._streams.get(site) is self._summing[site]:
                self._summing[site].prompts.put_nowait(prompt)
            else:
                del attempt.prompts[site]

    def _dismiss(self, why: NasionError) -> None:
        for stream in [*self._streams.values()]:
            self.leave(stream, why)

    def _obstacles(self) -> list[str]:
        if self.round.number == 0 and 0 < len(self._streams) < FEWEST_SITES:
            return ["For fewer than three, submit anew with privacy.secure_aggregation=false."]
        return [self._obstacle] if self._obstacle else []

    def _checked_advert(self, certificate: x509.Certificate, signed: wire.Signed) -> wire.Advert:
        """As its peers will check it, so that one bad advert cannot stop them all."""
        try:
            advert = wire.Advert.FromString(signed.content)
            for key in (advert.mask_key, advert.sealing_key):
                masks.agreed(bytes(SECRET_BYTES), key, "check")
            if (
                signed.ByteSize() <= _LONGEST_ADVERT
                and x509.load_der_x509_certificate(signed.certificate) == certificate
                and is_signed_by(certificate, "advert", signed.content, signed.signature)
                and advert.study_digest == self.plan.study.digest
                and advert.id == wire.RoundId(study=self.id, round=self.round.number)
                and (
                    not self.round.number
                    or advert.weights_sha256 in (b"", self.broadcast[0].sha256)
                )
            ):
                return advert
        except (DecodeError, ValueError, x509.InvalidVersion):
            pass
        raise RefusedUpdate("its keys are not signed by this site for this round")
