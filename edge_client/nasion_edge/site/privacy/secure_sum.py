"""A site's side of one attempt at a secure sum. It knows nothing of transport.

Its secrets are new for each attempt, come from the operating system, and are never stored. It
answers each stage once and in order, so it never reveals both kinds of share for one peer.
"""

import hashlib
import secrets
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from cryptography import x509
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from google.protobuf.message import DecodeError

from nasion_edge.site.state.ledger import Ledger, SumCommitment
from nasion_edge.site.state.policy import Declined, Policy
from nasion_models.scaling import moments_of
from nasion_protos.base.arrays import Ints, Tensors
from nasion_protos.base.errors import InputError
from nasion_protos.study.protections import FEWEST_SITES, MOST_SITES
from nasion_protos.study.schema import Study
from nasion_protos.trust.keys import is_current, key_fingerprint, role_and_name
from nasion_protos.trust.signatures import BadSignature, Signer, is_signed_by, signer_of
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire import masks
from nasion_protos.wire.fixed_point import VALUE_LIMIT, WIDE_LIMIT, to_fixed
from nasion_protos.wire.masks import MASKED, SECRET_BYTES, statement
from nasion_protos.wire.tensors import encode_tensors
from nasion_protos.wire.updates import AVERAGES, RefusedUpdate, Update, check_tensors, weight_of

_NONCE_BYTES = 12


class UnsafeSum(InputError):
    """What the coordinator asks could expose an update."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"Refused a secure sum: {reason}. If this lasts, tell the study lead.")


@dataclass(frozen=True)
class SumParticipant:
    signer: Signer
    authority: x509.Certificate
    policy: Policy
    ledger: Ledger


@dataclass(frozen=True)
class SumContributors:
    """What hides a site's numbers in a sum."""

    adding: int
    """At least so many sites add something, with this one."""
    unchecked: tuple[str, ...]
    """The peers whose Nasion is too old to show which weights they were given."""


@dataclass(frozen=True)
class SumTerms:
    fewest: int = FEWEST_SITES
    """Sites, as the study promises."""
    weights_sha256: bytes = hashlib.sha256().digest()
    on_cover: Callable[[SumContributors], object] = lambda cover: None
    """Called before the masked numbers go, and again once the set of sites is known."""


def summands(study: Study, round: int, update: Update, template: Tensors) -> Ints:
    """What a site adds. It checks them itself, since the coordinator cannot."""
    own = {name: value for name, value in update.tensors.items() if not name.startswith(AVERAGES)}
    if round and not own:
        return np.zeros(sum(each.size for each in template.values()) + 1, np.int64)
    try:
        check_tensors(own, template, VALUE_LIMIT if round else WIDE_LIMIT)
    except RefusedUpdate as error:
        raise InputError(
            f"This site's update in round {round} cannot be summed: {error}. Ask the study lead "
            "to lower training.learning_rate."
        ) from None
    if not round:
        return masks.flattened(moments_of(own))
    weight = weight_of(study, round, update.report)
    return weight * np.append(masks.flattened({n: to_fixed(v) for n, v in own.items()}), 1)


def secure_answers(
    party: SumParticipant,
    digest: str,
    round_id: wire.RoundId,
    numbers: Ints,
    beside: Tensors,
    terms: SumTerms | None = None,
) -> Generator[wire.SecureAnswer, wire.SecurePrompt, None]:
    """Yields the keys, and then the answer to each prompt. `beside` goes unmasked."""
    attempt = _Attempt(party, digest, round_id, numbers, terms or SumTerms())
    prompt = yield wire.SecureAnswer(advert=attempt.advert)
    prompt = yield wire.SecureAnswer(sealed_shares=attempt.share(prompt.roster))
    masked = attempt.mask(prompt.sealed_shares.values)
    prompt = yield wire.SecureAnswer(masked=encode_tensors({**beside, MASKED: masked}))
    prompt = yield wire.SecureAnswer(confirmation=attempt.confirm(prompt.survivors.sites))
    yield wire.SecureAnswer(revealed=attempt.reveal(prompt.confirmations.values))


class _Attempt:
    def __init__(
        self,
        party: SumParticipant,
        digest: str,
        round_id: wire.RoundId,
        numbers: Ints,
        terms: SumTerms,
    ) -> None:
        self._party, self._numbers, self._terms = party, numbers, terms
        self._site = role_and_name(party.signer.certificate)[1]
        self._seed, self._mask_secret, self._sealing_secret = (
            secrets.token_bytes(SECRET_BYTES) for _ in range(3)
        )
        adds_zeros = round_id.round > 0 and not numbers.any()
        self._keys = [f"{round_id.study} {digest} {round_id.round}"]
        if round_id.round and not adds_zeros:  # the same numbers may be asked for under a new name
            self._keys.append(hashlib.sha256(numbers.tobytes()).hexdigest())
        self._pledges = party.ledger.pledges(self._keys)
        self._pledge = max(self._pledges, key=lambda p: len(p.survivors), default=SumCommitment())
        self._own = wire.Advert(
            study_digest=digest,
            id=round_id,
            sealing_key=masks.public_key(self._sealing_secret),
            mask_key=masks.public_key(self._mask_secret),
            seed_sha256=hashlib.sha256(self._seed).digest(),
            adds_zeros=adds_zeros,
            circle=self._pledge.circle,
            survivors=self._pledge.survivors,
            weights_sha256=terms.weights_sha256,
            floor=0 if adds_zeros else party.policy.floor_of_sums,
            floor_needs_weights=bool(party.policy.min_sites_in_sum),
        )
        self.advert = party.signer.signed("advert", self._own.SerializeToString())

    def share(self, roster: wire.Roster) -> wire.BySite:
        self._roster, self._circle = roster, tuple(roster.circle)
        self._statement = statement(roster)
        if len(roster.adverts) > MOST_SITES or [*self._circle] != sorted({*self._circle}):
            raise UnsafeSum("its list of sites is malformed")
        self._peers = dict(map(self._checked, roster.adverts))
        adverts = [advert for advert, _ in self._peers.values()]
        self._needed = masks.threshold_of(self._own, self._circle, adverts)
        self._require_enough([*self._peers], {*self._circle})
        if len(self._peers) < len(roster.adverts) or self._peers[self._site][0] != self._own:
            raise UnsafeSum("its list of keys is not the sites' own")
        if any(pledge.circle != self._circle for pledge in self._pledges):
            raise UnsafeSum("this update has already been offered among other sites")
        seeds, keys = (
            masks.split(secret, self._needed, self._peers)
            for secret in (self._seed, self._mask_secret)
        )
        self._ciphers, sealed = {}, {}
        for peer in self._peers.keys() - {self._site}:
            self._ciphers[peer] = AESGCM(self._agreed(self._peers[peer][0].sealing_key))
            nonce, about = secrets.token_bytes(_NONCE_BYTES), self._about(self._site, peer)
            sealed[peer] = nonce + self._ciphers[peer].encrypt(
                nonce, seeds[peer] + keys[peer], about
            )
        return wire.BySite(values=sealed)

    def mask(self, sealed: Mapping[str, bytes]) -> Ints:
        self._require_enough([self._site, *sealed], {*self._peers})
        self._shares = {}
        for peer, box in sealed.items():
            try:
                self._shares[peer] = self._ciphers[peer].decrypt(
                    box[:_NONCE_BYTES], box[_NONCE_BYTES:], self._about(peer, self._site)
                )
            except (InvalidTag, ValueError):
                raise UnsafeSum(f"the share from {peer} was altered") from None
        # From here on, others can unmask this update without this site.
        self._party.ledger.pledge(self._keys, SumCommitment(self._circle, self._pledge.survivors))
        self._tell_cover([self._site, *sealed], kept=self._needed)
        masked = self._numbers.astype(np.int64)
        masks.add_mask(masked, self._seed, 1)
        keys = {peer: self._peers[peer][0].mask_key for peer in sealed}
        masks.add_pair_masks(masked, self._site, self._mask_secret, keys)
        return masked

    def confirm(self, survivors: Sequence[str]) -> bytes:
        self._require_enough(survivors, {self._site, *self._shares})
        self._survivors = tuple(sorted(survivors))
        if any(pledge.survivors not in ((), self._survivors) for pledge in self._pledges):
            raise UnsafeSum("this update has already been summed with another set of sites")
        self._tell_cover(survivors, kept=len(survivors))
        self._party.ledger.pledge(self._keys, SumCommitment(self._circle, self._survivors))
        return self._party.signer.signature("survivors", statement(self._roster, survivors))

    def reveal(self, confirmations: Mapping[str, bytes]) -> wire.Revealed:
        said = statement(self._roster, self._survivors)
        agreeing = sum(
            is_signed_by(self._peers[site][1], "survivors", said, signature)
            for site, signature in confirmations.items()
            if site in self._survivors
        )
        if agreeing < self._needed:
            raise UnsafeSum(f"{agreeing} sites agree on who is in it, and it takes {self._needed}")
        shares = {
            peer: both[:SECRET_BYTES] if peer in self._survivors else both[SECRET_BYTES:]
            for peer, both in self._shares.items()
        }
        return wire.Revealed(own_seed=self._seed, shares=shares)

    def _checked(self, signed: wire.Signed) -> tuple[str, tuple[wire.Advert, x509.Certificate]]:
        try:
            certificate = signer_of(signed, "advert", self._party.authority, "site")
            advert = wire.Advert.FromString(signed.content)
        except (BadSignature, DecodeError) as error:
            raise UnsafeSum(f"a site's keys cannot be trusted, since {error}") from None
        name, pins = role_and_name(certificate)[1], self._party.policy.peers
        if (advert.study_digest, advert.id) != (self._own.study_digest, self._own.id):
            raise UnsafeSum(f"the keys of {name} are for another round")
        if len({advert.weights_sha256, self._own.weights_sha256} - {b""}) > 1:
            raise UnsafeSum(f"{name} was given other weights than this site")
        if not is_current(certificate):
            raise UnsafeSum(f"the certificate of {name} has expired")
        pinned = {peer.casefold(): key for peer, key in pins.items()}.get(name.casefold())
        if pins and name != self._site and pinned != key_fingerprint(certificate):
            problem = "has another key than the pinned one" if pinned else "is not pinned"
            raise Declined(
                f"This site's policy forbids a sum with {name}, which {problem} (peers)."
            )
        return name, (advert, certificate)

    def _require_enough(self, sites: Sequence[str], among: set[str]) -> None:
        if len({*sites}) < len(sites) or not {self._site} <= {*sites} <= among:
            raise UnsafeSum("it names the wrong sites")
        counted = sum(masks.counts_for(self._own, self._peers[site][0]) for site in sites)
        if counted < self._own.floor:
            old = self._unchecked(sites) * self._own.floor_needs_weights
            raise Declined(
                f"This site's policy forbids a sum in which only {counted} "
                f"site{'s train' if counted > 1 else ' trains'} "
                f"({self._party.policy.masks_required_by})."
                + f" To count, {', '.join(old)} must run Nasion 0.2.0 or later."
                * bool(old)
            )
        if len(sites) < (needed := max(self._needed, self._terms.fewest)):
            raise UnsafeSum(f"it has {len(sites)} sites, and takes {needed}")

    def _unchecked(self, sites: Sequence[str]) -> tuple[str, ...]:
        return tuple(sorted(site for site in sites if not self._peers[site][0].weights_sha256))

    def _tell_cover(self, sites: Sequence[str], *, kept: int) -> None:
        """For a sum that holds any `kept` of these sites."""
        zeros = sum(self._peers[site][0].adds_zeros for site in sites)
        self._terms.on_cover(SumContributors(max(1, kept - zeros), self._unchecked(sites)))

    def _agreed(self, peers_key: bytes) -> bytes:
        try:
            return masks.agreed(self._sealing_secret, peers_key, "seal")
        except ValueError:
            raise UnsafeSum("a site's key is malformed") from None

    def _about(self, sender: str, recipient: str) -> bytes:
        return self._statement + f"{sender}\0{recipient}".encode()
