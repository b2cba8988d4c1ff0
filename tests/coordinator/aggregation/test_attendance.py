"""When a round stops waiting. Times are plain numbers, and each round opens at 1000."""

from nasion_coordinator.aggregation.attendance import Attendance
from nasion_coordinator.aggregation.round import Round, first_checkpoint
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.updates import Update
from tests.support.tiny_studies import WEIGHTS, after_scaling, filled, report, tiny_plan

SITES = {"a", "b", "c"}


def opened(*, zeroth=False, lapsed=(), holding_out=(), **federation):
    plan = tiny_plan(deadline_s=600, gather_s=60, **federation)
    checkpoint = after_scaling(plan, SITES, holding_out=holding_out)
    if zeroth:
        checkpoint = first_checkpoint(plan, WEIGHTS)
    current = Round(plan, checkpoint)
    members = checkpoint.members.keys()
    return current, Attendance(plan.study.federation, current, members, set(lapsed), 1000)


def answer(current, sites):
    for site in sites:
        current.add(site, Update(filled(current.template, 1), report()))


def test_a_round_closes_as_soon_as_every_site_has_answered():
    current, attendance = opened()
    answer(current, "ab")
    actions = [attendance.action_for(site, 1001) for site in "ac"]
    assert actions == [wire.ACTION_NONE, wire.ACTION_TRAIN]
    assert not attendance.is_due(SITES, {}, 1001)
    answer(current, "c")
    assert attendance.is_due(SITES, {}, 1001)
    assert attendance.lapsed_afterwards() == set()


def test_a_quorum_waits_for_the_others_until_the_deadline():
    current, attendance = opened()
    answer(current, "ab")
    working = {"c": wire.ACTIVITY_WORKING}
    assert not attendance.is_due(SITES, working, 1599)
    assert attendance.is_due(SITES, working, 1600)
    assert attendance.lapsed_afterwards() == {"c"}


def test_no_deadline_closes_a_round_without_its_quorum():
    current, attendance = opened()
    answer(current, "a")
    assert attendance.missing_for_quorum() == 1
    assert not attendance.is_due(SITES, {}, 1e9)
    answer(current, "c")
    assert attendance.is_due(SITES, {}, 1e9)


def test_a_site_that_missed_a_round_is_awaited_only_while_it_works():
    current, attendance = opened(lapsed="c")
    answer(current, "ab")
    assert not attendance.is_due(SITES, {"c": wire.ACTIVITY_WORKING}, 1001)
    assert attendance.is_due(SITES, {}, 1001)
    answer(current, "c")
    assert attendance.lapsed_afterwards() == set()


def test_a_revoked_unable_or_refused_site_is_not_awaited():
    current, attendance = opened()
    answer(current, "ab")
    assert attendance.is_due({"a", "b"}, {}, 1001)
    assert attendance.is_due(SITES, {"c": wire.ACTIVITY_UNABLE}, 1001)
    attendance.refused["c"] = "not finite"
    assert attendance.is_due(SITES, {}, 1001)
    assert attendance.action_for("c", 1001) == wire.ACTION_NONE


def test_the_first_rounds_clock_starts_with_its_quorum_and_allows_more_to_a_working_site():
    current, attendance = opened(zeroth=True)
    assert attendance.action_for("a", 1000) == wire.ACTION_SUM
    assert not attendance.is_due(SITES, {}, 80_000)
    answer(current, "ab")
    undecided, working = {"c": wire.ACTIVITY_AWAITING_APPROVAL}, {"c": wire.ACTIVITY_WORKING}
    assert not attendance.is_due(SITES, undecided, 90_000)
    assert not attendance.is_due(SITES, undecided, 90_059)
    assert attendance.is_due(SITES, undecided, 90_060)
    assert not attendance.is_due(SITES, working, 90_599)
    assert attendance.is_due(SITES, working, 90_600)


def test_a_newcomer_trains_at_once_but_is_not_awaited():
    current, attendance = opened()
    assert attendance.action_for("d", 1001) == wire.ACTION_TRAIN
    answer(current, SITES)
    assert attendance.is_due({*SITES, "d"}, {}, 1001)


def test_an_unchosen_site_scores_and_stands_in_once_the_chosen_one_is_overdue():
    current, attendance = opened(fraction=0.3, holding_out=SITES)
    other = min(SITES - current.trainers)
    assert attendance.action_for(other, 1001) == wire.ACTION_SCORE
    current.add(other, Update({}, report(held_out_subjects=1)))
    assert attendance.action_for(other, 1599) == wire.ACTION_NONE
    assert attendance.action_for(other, 1600) == wire.ACTION_TRAIN
    assert not attendance.is_due(SITES, {}, 1600)
    answer(current, [other])
    assert attendance.is_due(SITES, {}, 1600)
