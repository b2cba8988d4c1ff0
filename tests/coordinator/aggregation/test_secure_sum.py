"""Both ends of a secure sum in one process, with real keys and ledgers."""

from contextlib import suppress
from functools import cache
from hashlib import sha256

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare

from nasion_coordinator.aggregation.round import Round, first_checkpoint
from nasion_coordinator.aggregation.secure_sum import (
    Abandoned,
    SecureSum,
    SumCandidate,
    choose_roster,
)
from nasion_coordinator.state.authority import new_authority
from nasion_edge.site.privacy.secure_sum import (
    SumContributors,
    SumParticipant,
    SumTerms,
    UnsafeSum,
    secure_answers,
    summands,
)
from nasion_edge.site.state.ledger import Ledger
from nasion_edge.site.state.policy import Declined, Policy
from nasion_protos.base.errors import InputError
from nasion_protos.trust.keys import key_fingerprint, new_key
from nasion_protos.trust.signatures import Signer
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire import fixed_point, masks
from nasion_protos.wire.tensors import decode_tensors, encode_tensors
from nasion_protos.wire.updates import RefusedUpdate, Update
from tests.support.tiny_studies import WEIGHTS, after_scaling, drawn, filled, report, tiny_plan
from tests.support.toy_sites import STAGES

AUTHORITY = new_authority()
NAMES = [f"site-{number:02}" for number in range(30)]
A, B, C, D, E = NAMES[:5]
NUMBERS = {name: np.arange(5) + 10**place for place, name in enumerate(NAMES[:5])}


@cache
def signer(name):
    return Signer(key := new_key(), AUTHORITY.certify_site(name, key.public_key()))


class Attempt:
    """`drops` gives the stage whose answer a site never sends. All else is as after a restart."""

    def __init__(
        self, folder, numbers, *, circle=None, drops=(), round=1, policies=(), signers=(), terms=()
    ):
        self.drops, self.sent, self.sites, self.entrants = dict(drops), {}, {}, {}
        for name, own in numbers.items():
            me, policy = dict(signers).get(name, signer(name)), dict(policies).get(name, Policy())
            party = SumParticipant(me, AUTHORITY.certificate, policy, Ledger(folder / name))
            if self.drops.get(name) != "advert":
                self.sites[name] = secure_answers(
                    party, "digest", wire.RoundId(round=round), own, {}, dict(terms).get(name)
                )
                signed = next(self.sites[name]).advert
                advert = wire.Advert.FromString(signed.content)
                self.entrants[name] = SumCandidate(signed, advert, me.certificate)
        circle = tuple(sorted(circle or numbers))
        self.sum = SecureSum(circle, self.entrants, len(own), 0, lambda *_: None)

    def until(self, last="revealed"):
        for stage in STAGES[1 : STAGES.index(last) + 1]:
            for name, prompt in [*self.sum.prompts.items()]:
                if self.drops.get(name) != stage:
                    self.sent[name, stage] = self.sites[name].send(prompt)
                    self.sum.take(name, self.sent[name, stage])
            self.sum.next_stage()
        return self


def closed_both_ways(folder, plan, after, updates, drops=()):
    secure, plain = Round(plan, after), Round(plan, after)
    numbers = {
        s: summands(plan.study, secure.number, u, secure.template) for s, u in updates.items()
    }
    done = Attempt(folder, numbers, drops=drops, round=secure.number).until().sum
    secure.add_sum(done.total, {site: updates[site].report for site in done.survivors})
    for site in done.survivors:
        plain.add(site, updates[site])
    return done.survivors, secure.close(), plain.close()


@pytest.mark.parametrize("count", [3, 10, 30])
@settings(max_examples=3)
@given(data=st.data())
def test_the_secure_sum_is_the_plain_one_with_sites_dropping_at_each_stage(
    count, data, tmp_path_factory
):
    sites, spare = NAMES[:count], count - masks.threshold(NAMES[:count])
    stages = [*STAGES, *data.draw(st.lists(st.sampled_from(STAGES), max_size=9))]
    stages = data.draw(st.permutations(stages))[:spare]
    drops = dict(zip(data.draw(st.permutations(sites)), stages, strict=False))
    plan, rng = tiny_plan(weighting="size"), np.random.default_rng(data.draw(st.integers(0, 99)))
    updates = {s: Update(drawn(WEIGHTS, rng), report(int(rng.integers(2, 9999)))) for s in sites}
    folder, after = tmp_path_factory.mktemp("ledgers"), after_scaling(plan, sites)

    survivors, secure, plain = closed_both_ways(folder, plan, after, updates, drops)
    assert survivors == [site for site in sites if drops.get(site) not in STAGES[:3]]
    assert encode_tensors(secure.weights) == encode_tensors(plain.weights)
    sizes = [sum(updates[site].report.windows) for site in survivors]
    mean = np.average([updates[site].tensors["kernel"] for site in survivors], 0, sizes)
    assert_allclose(secure.weights["kernel"] - WEIGHTS["kernel"], mean, atol=1e-6)


def test_scaling_is_agreed_securely_for_features_of_any_size(tmp_path):
    plan, rng = tiny_plan(), np.random.default_rng(0)
    rows = rng.normal([-1e-2, 1e9], [1e-3, 1e8], (3, 50, 2))
    sums = [np.array([own**power for power in range(3)]).sum(axis=1) for own in rows]
    updates = {s: Update({"vector": each}, report()) for s, each in zip(NAMES, sums, strict=False)}
    _, secure, plain = closed_both_ways(tmp_path, plan, first_checkpoint(plan, WEIGHTS), updates)
    assert encode_tensors(secure.weights) == encode_tensors(plain.weights)
    assert_allclose(secure.weights["scaling.vector.sd"], rows.std(axis=(0, 1)), rtol=1e-6)


def test_the_largest_values_of_the_most_sites_do_not_overflow():
    most = int(fixed_point.to_fixed(np.array(fixed_point.VALUE_LIMIT)))
    assert most * fixed_point.WEIGHT_LIMIT * fixed_point.SITE_LIMIT < 2**63
    digits = fixed_point.to_wide(np.array([fixed_point.WIDE_LIMIT, -np.nextafter(2.0**60, 0)]))
    assert int(np.abs(digits).max()) * fixed_point.SITE_LIMIT < 2**63
    with pytest.raises(InputError, match="cannot be summed"):
        summands(tiny_plan().study, 1, Update(filled(WEIGHTS, 256), report()), WEIGHTS)


@pytest.mark.parametrize("stage", STAGES[1:])
@pytest.mark.parametrize(("count", "gone"), [(3, 1), (10, 5)])
def test_below_the_threshold_there_is_no_sum(stage, count, gone, tmp_path):
    numbers = dict.fromkeys(NAMES[:count], NUMBERS[A])
    attempt = Attempt(tmp_path, numbers, drops=dict.fromkeys(NAMES[:gone], stage))
    with pytest.raises(Abandoned, match="sites were left"):
        attempt.until()
    assert attempt.sum.total is None


@pytest.mark.parametrize(("present", "circle"), [(2, 2), (5, 10)])
def test_neither_end_begins_with_two_sites_or_with_half_of_the_round(present, circle, tmp_path):
    attempt = Attempt(tmp_path, {n: NUMBERS[n] for n in NAMES[:present]}, circle=NAMES[:circle])
    assert choose_roster(attempt.entrants, {*NAMES[:circle]}, 0) is None
    with pytest.raises(UnsafeSum, match=f"it has {present} sites"):
        attempt.until()


def test_what_one_site_sends_is_uniform_and_new_each_time(tmp_path):
    zeros = dict.fromkeys([A, B, C], np.zeros(20_000, np.int64))
    first, second = (
        decode_tensors(Attempt(tmp_path, zeros).until().sent[A, "masked"].masked)["masked"]
        for _ in range(2)
    )
    assert not (first == second).any()
    for byte in first.view(np.uint8).reshape(-1, 8).T:
        assert chisquare(np.bincount(byte, minlength=256)).pvalue > 1e-9


def test_a_peer_is_revealed_by_one_kind_of_share_and_the_other_kind_never(tmp_path):
    attempt = Attempt(tmp_path, NUMBERS, drops={E: "masked"}).until()
    for peer, is_seed in [(D, True), (E, False)]:
        shares = {site: attempt.sent[site, "revealed"].revealed.shares[peer] for site in (A, B, C)}
        secret, advert = masks.combine(shares, 3, NUMBERS), attempt.entrants[peer].advert
        assert (masks.public_key(secret) == advert.mask_key) != is_seed
    with pytest.raises(StopIteration):
        attempt.sites[A].send(wire.SecurePrompt(survivors=wire.Survivors(sites=[*NUMBERS])))


def test_sites_that_were_told_different_survivors_reveal_nothing(tmp_path):
    attempt, signatures = Attempt(tmp_path, NUMBERS).until("masked"), {}
    for site, told in [(A, [A, B, C, D]), (B, [A, B, C, D]), (C, [*NUMBERS]), (D, [*NUMBERS])]:
        prompt = wire.SecurePrompt(survivors=wire.Survivors(sites=told))
        signatures[site] = attempt.sites[site].send(prompt).confirmation
    for site in signatures:
        with pytest.raises(UnsafeSum, match="2 sites agree"):
            attempt.sites[site].send(
                wire.SecurePrompt(confirmations=wire.BySite(values=signatures))
            )


@pytest.mark.parametrize("second_round", [1, 2])
def test_a_restarted_site_sums_the_same_update_in_the_first_set_only(second_round, tmp_path):
    Attempt(tmp_path, NUMBERS).until("confirmation")
    fewer = {name: NUMBERS[name] for name in (A, B, C, D)}
    with pytest.raises(UnsafeSum, match="another set of sites"):
        Attempt(tmp_path, NUMBERS, drops={E: "masked"}, round=second_round).until()
    with pytest.raises(UnsafeSum, match="among other sites"):
        Attempt(tmp_path, fewer, round=second_round).until()
    assert choose_roster(Attempt(tmp_path, fewer).entrants, {*fewer}, 0) is None
    assert_array_equal(Attempt(tmp_path, NUMBERS).until().sum.total, sum(NUMBERS.values()))


def test_a_site_that_died_before_it_heard_the_set_joins_no_other_circle(tmp_path):
    """The others have unmasked its update without it."""
    Attempt(tmp_path, NUMBERS, drops={A: "confirmation"}).until()
    strangers = {A: NUMBERS[A]} | dict.fromkeys(NAMES[5:7], NUMBERS[B])
    with pytest.raises(UnsafeSum, match="among other sites"):
        Attempt(tmp_path, strangers).until()


def test_the_roster_honours_an_earlier_attempt_and_leaves_a_newcomer_for_later(tmp_path):
    first = {name: NUMBERS[name] for name in (A, B, C, D)}
    Attempt(tmp_path, first, drops={D: "masked"}).until("confirmation")
    entrants = Attempt(tmp_path, NUMBERS).entrants
    assert choose_roster(entrants, {*NUMBERS}, 0) == ((A, B, C, D), [A, B, C])


def test_a_site_that_the_coordinator_invents_is_refused_by_a_pin(tmp_path):
    pins = {name: key_fingerprint(signer(name).certificate) for name in (B, C)}
    three, pinning = {name: NUMBERS[name] for name in (A, B, C)}, {A: Policy(peers=pins)}
    twin = Signer(key := new_key(), AUTHORITY.certify_site(C, key.public_key()))
    with pytest.raises(Declined, match="another key than the pinned one"):
        Attempt(tmp_path, three, policies=pinning, signers={C: twin}).until()
    with pytest.raises(Declined, match="is not pinned"):
        Attempt(tmp_path, NUMBERS, policies=pinning).until()
    assert Attempt(tmp_path, three, policies=pinning).until().sum.total is not None


def test_keys_that_no_site_has_signed_for_this_round_are_refused(tmp_path):
    key, three = new_key(), {name: NUMBERS[name] for name in (A, B, C)}
    for forged, reason in [
        (Signer(key, new_authority().certify_site(C, key.public_key())), "within this federation"),
        (Signer(key, signer(C).certificate), "does not match"),
        (AUTHORITY.new_signer(), "not signed by a site"),
    ]:
        with pytest.raises(UnsafeSum, match=reason):
            Attempt(tmp_path, three, signers={C: forged}).until()
    attempt, earlier = Attempt(tmp_path, three), Attempt(tmp_path, three, round=0)
    attempt.sum.prompts[A].roster.adverts[2].CopyFrom(earlier.entrants[C].signed)
    with pytest.raises(UnsafeSum, match="for another round"):
        attempt.until()


def test_a_site_that_requires_masks_does_not_count_sites_that_add_zeros(tmp_path):
    numbers = {A: NUMBERS[A], B: NUMBERS[B], C: 0 * NUMBERS[C]}
    with pytest.raises(Declined, match="only 2 sites train"):
        Attempt(tmp_path, numbers, policies={A: Policy(require_secure_aggregation=True)}).until()


def test_a_sum_with_a_wrong_mask_is_refused():
    plan = tiny_plan()
    reports = dict.fromkeys("abc", report())
    for after in (first_checkpoint(plan, WEIGHTS), after_scaling(plan, "abc")):
        total = np.ones((current := Round(plan, after)).sum_length, np.int64)
        masks.add_mask(total[:-1], b"left over", 1)
        with pytest.raises(RefusedUpdate, match="out of range"):
            current.add_sum(total, reports)


def told(attempt, sites, survivors):
    """The signatures of those that accept this set."""
    signatures, prompt = {}, wire.SecurePrompt(survivors=wire.Survivors(sites=survivors))
    for site in sites:
        with suppress(InputError):
            signatures[site] = attempt.sites[site].send(prompt).confirmation
    return signatures


def revealed(attempt, site, signatures):
    prompt = wire.SecurePrompt(confirmations=wire.BySite(values=signatures))
    return attempt.sites[site].send(prompt).revealed


@pytest.mark.parametrize(("floor", "is_unmasked"), [(None, True), (5, False)])
def test_a_sites_floor_holds_even_if_only_its_peers_are_shown_the_set(floor, is_unmasked, tmp_path):
    attempt = Attempt(tmp_path, NUMBERS, policies={A: Policy(min_sites_in_sum=floor)})
    signatures = told(attempt.until("masked"), [B, C, D], [A, B, C, D])
    shares = {site: revealed(attempt, site, signatures).shares[A] for site in (B, C, D)}
    seed = masks.combine(shares, 3, NUMBERS)
    assert (sha256(seed).digest() == attempt.entrants[A].advert.seed_sha256) == is_unmasked


def test_a_floor_is_met_with_as_many_dropouts_as_it_leaves_room_for(tmp_path_factory):
    def total(drops):
        policies = {A: Policy(min_sites_in_sum=4)}
        folder = tmp_path_factory.mktemp("ledgers")
        return Attempt(folder, NUMBERS, drops=drops, policies=policies).until().sum.total

    assert_array_equal(total({A: "confirmation"}), sum(NUMBERS.values()))
    assert_array_equal(total({A: "masked"}), sum(NUMBERS.values()) - NUMBERS[A])
    with pytest.raises(Abandoned, match="3 sites were left, and it takes 4"):
        total({D: "masked", E: "masked"})


@pytest.mark.parametrize("floor", [None, 4])
def test_one_site_that_signs_two_sets_suffices_among_five_unless_they_set_a_floor(floor, tmp_path):
    policies = dict.fromkeys([A, B, C, D], Policy(min_sites_in_sum=floor))
    attempt = Attempt(tmp_path, NUMBERS, policies=policies).until("masked")
    roster, given = attempt.sum._roster, []
    for pair, survivors in [((A, B), [*NUMBERS]), ((C, D), [B, C, D, E])]:
        both = signer(E).signature("survivors", masks.statement(roster, survivors))
        with suppress(UnsafeSum):
            given.append(revealed(attempt, pair[1], told(attempt, pair, survivors) | {E: both}))
    assert len(given) == (0 if floor else 2)  # with two: shares of both of A's secrets


def test_a_peer_that_cannot_show_its_weights_is_named_and_does_not_count_for_a_floor(tmp_path):
    three, covers = {name: NUMBERS[name] for name in (A, B, C)}, []
    terms = {A: SumTerms(on_cover=covers.append), C: SumTerms(weights_sha256=b"")}
    with pytest.raises(Declined, match=f"To count, {C} must run Nasion 0.2.0"):
        Attempt(tmp_path, three, policies={A: Policy(min_sites_in_sum=3)}, terms=terms).until()
    released = {A: Policy(require_secure_aggregation=True)}
    assert Attempt(tmp_path, three, policies=released, terms=terms).until().sum.total is not None
    assert covers[-1] == SumContributors(3, (C,))
