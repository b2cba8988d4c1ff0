"""The coordinator's side of one attempt at a secure sum. It knows nothing of transport or clocks.

    prompt                            answer
    the roster of keys                shares of two secrets, sealed for each peer
    the shares sealed for this site   its masked numbers
    who sent masked numbers           a signature on that list
    the signatures                    for each peer, a share of one of its two secrets

Any site may drop out at any stage, as long as enough are left.
"""

import hashlib
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
from cryptography import x509

from nasion_protos.base.arrays import Ints, Tensors
from nasion_protos.base.errors import NasionError
from nasion_protos.trust.signatures import is_signed_by
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire import masks
from nasion_protos.wire.masks import MASKED, SECRET_BYTES, statement, threshold, threshold_of
from nasion_protos.wire.tensors import decode_tensors
from nasion_protos.wire.updates import RefusedUpdate

_LONGEST_SEALED = 256


class Abandoned(NasionError):
    """The attempt gives no sum."""


@dataclass(frozen=True)
class SumCandidate:
    signed: wire.Signed
    advert: wire.Advert
    certificate: x509.Certificate


def choose_roster(
    entrants: Mapping[str, SumCandidate], circle: Set[str], quorum: int
) -> tuple[tuple[str, ...], list[str]] | None:
    """A circle and the entrants who can sum within it, honouring what each is bound to.

    `circle` is the round's sites, for entrants that no earlier attempt has bound.
    """
    bound = {
        site: (tuple(each.advert.circle), tuple(each.advert.survivors))
        for site, each in sorted(entrants.items())
    }
    possible = []
    for wanted, survivors in sorted({*bound.values(), (tuple(sorted(circle)), ())}):
        members = [
            site
            for site, (own_circle, own_survivors) in bound.items()
            if site in (survivors or wanted)
            and own_circle in ((), wanted)
            and own_survivors in ((), survivors)
        ]
        if len(members) >= max(threshold(wanted), quorum, len(survivors)):
            possible.append((wanted, members))
    return max(possible, key=lambda each: len(each[1]), default=None)


class SecureSum:
    def __init__(
        self,
        circle: tuple[str, ...],
        entrants: Mapping[str, SumCandidate],
        length: int,
        quorum: int,
        beside: Callable[[str, Tensors], None],
    ) -> None:
        """`beside` takes, or refuses, whatever a site sends unmasked with its numbers."""
        self._entrants = dict(sorted(entrants.items()))
        self._roster = wire.Roster(
            circle=circle, adverts=[each.signed for each in self._entrants.values()]
        )
        self._needed, self._quorum, self._beside = threshold(circle), quorum, beside
        adverts = [each.advert for each in self._entrants.values()]
        self._thresholds = {
            site: threshold_of(each.advert, circle, adverts) if each.advert.floor else self._needed
            for site, each in self._entrants.items()
        }
        self._sum = np.zeros(length, np.int64)
        self._answers: dict[str, wire.SecureAnswer] = {}
        self._stage = "sealed_shares"
        self._sharers: list[str] = []
        self.survivors: list[str] = []
        """The sites whose numbers are in the sum."""
        self.prompts = dict.fromkeys(self._entrants, wire.SecurePrompt(roster=self._roster))
        """For the sites that this stage still waits for."""
        self.total: Ints | None = None

    def take(self, site: str, answer: wire.SecureAnswer) -> None:
        """An answer that is refused changes nothing, but that the site is out."""
        if self.prompts.pop(site, None) is None or answer.WhichOneof("stage") != self._stage:
            raise RefusedUpdate("its answer is not the one that was asked for")
        if self._stage == "masked":
            self._add(site, decode_tensors(answer.masked))
            answer = wire.SecureAnswer()
        elif not self._is_sound(site, answer):
            raise RefusedUpdate(f"its {self._stage.replace('_', ' ')} cannot be used")
        self._answers[site] = answer

    def next_stage(self) -> None:
        """With the sites that have answered. Raises Abandoned if they are too few."""
        answers, self._answers = dict(sorted(self._answers.items())), {}
        adding = self._stage in ("sealed_shares", "masked")
        bound = (self._thresholds[site] for site in self._sharers or answers)
        needed = max(self._needed, self._quorum * adding, *bound)
        if len(answers) < needed:
            raise Abandoned(f"{len(answers)} sites were left, and it takes {needed}")
        if self._stage == "sealed_shares":
            self._stage, self._sharers = "masked", [*answers]
            self.prompts = {}
            for site in answers:
                sealed = {s: a.sealed_shares.values[site] for s, a in answers.items() if s != site}
                self.prompts[site] = wire.SecurePrompt(sealed_shares=wire.BySite(values=sealed))
        elif self._stage == "masked":
            self._stage, self.survivors = "confirmation", [*answers]
            prompt = wire.SecurePrompt(survivors=wire.Survivors(sites=self.survivors))
            self.prompts = dict.fromkeys(answers, prompt)
        elif self._stage == "confirmation":
            self._stage = "revealed"
            signatures = wire.BySite(values={s: a.confirmation for s, a in answers.items()})
            self.prompts = dict.fromkeys(answers, wire.SecurePrompt(confirmations=signatures))
        else:
            self.prompts = {}
            self._unmask({site: answer.revealed for site, answer in answers.items()})

    def _add(self, site: str, tensors: Tensors) -> None:
        masked: Any = tensors.pop(MASKED, None)
        if masked is None or (masked.dtype, masked.shape) != (self._sum.dtype, self._sum.shape):
            raise RefusedUpdate(f"it does not hold {len(self._sum)} masked numbers")
        self._beside(site, tensors)
        self._sum += masked

    def _is_sound(self, site: str, answer: wire.SecureAnswer) -> bool:
        entrant = self._entrants[site]
        if self._stage == "sealed_shares":
            sealed = answer.sealed_shares.values
            short = all(len(each) <= _LONGEST_SEALED for each in sealed.values())
            return short and {*sealed} == self._entrants.keys() - {site}
        if self._stage == "confirmation":
            said = statement(self._roster, self.survivors)
            return is_signed_by(entrant.certificate, "survivors", said, answer.confirmation)
        shares, seed = answer.revealed.shares, answer.revealed.own_seed
        return (
            hashlib.sha256(seed).digest() == entrant.advert.seed_sha256
            and {*shares} == {*self._sharers} - {site}
            and all(len(share) == SECRET_BYTES for share in shares.values())
        )

    def _unmask(self, revealed: Mapping[str, wire.Revealed]) -> None:
        keys = {site: self._entrants[site].advert.mask_key for site in self.survivors}
        for site in self._sharers:
            advert = self._entrants[site].advert
            if site in revealed:  # which spares the slow combining
                secret = revealed[site].own_seed
            else:
                shares = {holder: each.shares[site] for holder, each in revealed.items()}
                secret = masks.combine(shares, self._thresholds[site], self._entrants)
            if site in keys and hashlib.sha256(secret).digest() == advert.seed_sha256:
                masks.add_mask(self._sum, secret, -1)
            elif site not in keys and masks.public_key(secret) == advert.mask_key:
                masks.add_pair_masks(self._sum, site, secret, keys)  # what it would have added
            else:
                raise Abandoned(f"the shares of {site}'s secret do not fit together")
        self.total = self._sum
