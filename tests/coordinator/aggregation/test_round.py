from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_coordinator.aggregation.round import Round, first_checkpoint, is_last
from nasion_coordinator.aggregation.strategies import STRATEGIES
from nasion_protos.wire.tensors import encode_tensors
from nasion_protos.wire.updates import RefusedUpdate, Report, Update
from tests.support.tiny_studies import (
    SUMS,
    WEIGHTS,
    after_scaling,
    drawn,
    filled,
    report,
    tiny_plan,
)

GOOD = filled(WEIGHTS, 1)


def first_round(sites="abc", **federation):
    plan = tiny_plan(**federation)
    return Round(plan, after_scaling(plan, sites))


def with_kernel(kernel):
    return GOOD | {"kernel": kernel}


@pytest.mark.parametrize("clip_norm", [None, 100.0])
@pytest.mark.parametrize(
    ("tensors", "reason"),
    [
        ({}, "gain is missing"),
        ({"gain": GOOD["gain"], "kernal": GOOD["kernel"]}, "kernel is missing"),
        (GOOD | {"scaling.vector.sd": np.ones(2, np.float32)}, "that the network lacks"),
        (with_kernel(GOOD["kernel"].T), r"\(3, 2\), not float32 \(2, 3\)"),
        (with_kernel(GOOD["kernel"][0]), r"\(3,\), not"),
        (with_kernel(np.ones((2, 3), np.int32)), "kernel is int32"),
        (with_kernel(np.float32([[1, 1, 1], [1, 1, np.nan]])), "not finite"),
        (with_kernel(np.float32([[1, 1, 1], [1, 1, -np.inf]])), "not finite"),
    ],
)
def test_a_bad_update_is_refused_and_the_round_goes_on_without_it(tensors, reason, clip_norm):
    current = first_round(clip_norm=clip_norm)
    current.add("a", Update(GOOD, report()))
    with pytest.raises(RefusedUpdate, match=reason):
        current.add("b", Update(tensors, report()))
    current.add("c", Update(filled(WEIGHTS, 3), report()))
    assert current.contributors == current.reports.keys() == {"a", "c"}
    np.testing.assert_array_equal(current.close().weights["kernel"], WEIGHTS["kernel"] + 2)


def test_values_that_would_overflow_the_sum_and_counts_for_other_classes_are_refused():
    current = first_round()
    with pytest.raises(RefusedUpdate, match="beyond"):
        current.add("a", Update(filled(WEIGHTS, 1e30), report()))
    with pytest.raises(RefusedUpdate, match="one per class"):
        current.add("a", Update(GOOD, Report(windows=(1, 2, 3), subjects=1)))


def test_only_a_sites_first_valid_update_counts():
    current = first_round()
    with pytest.raises(RefusedUpdate):
        current.add("a", Update(filled(WEIGHTS, np.nan), report()))
    for site, value in [("a", 1), ("a", 50), ("b", 3)]:
        current.add(site, Update(filled(WEIGHTS, value), report()))
    assert current.close().weights["gain"] == 2.5


def test_scaling_is_agreed_from_sums_with_each_site_counting_equally():
    rng = np.random.default_rng(0)
    small, large = rng.normal(0, 1, (10, 2)), rng.normal(5, 2, (1000, 2))
    plan = tiny_plan()
    zeroth = Round(plan, first_checkpoint(plan, WEIGHTS))
    for site, rows in [("small", small), ("large", large)]:
        sums = np.array([rows**power for power in range(3)]).sum(axis=1)
        zeroth.add(site, Update({"vector": sums}, report()))
    with pytest.raises(RefusedUpdate, match="not finite"):
        zeroth.add("broken", Update(filled(SUMS, np.inf), report()))
    weights, balanced = zeroth.close().weights, np.vstack([*[small] * 100, large])
    np.testing.assert_allclose(weights["scaling.vector.mean"], balanced.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(weights["scaling.vector.sd"], balanced.std(axis=0), rtol=1e-6)


@given(st.sampled_from(sorted(STRATEGIES)), st.permutations("abcdefg"), st.integers(0, 99))
def test_the_order_of_arrival_never_changes_a_bit(strategy, order, seed):
    def closed(sites):
        current = first_round(sites, strategy=strategy)
        for site in sites:
            rng = np.random.default_rng([seed, ord(site)])
            current.add(site, Update(drawn(current.template, rng), report()))
        checkpoint = current.close()
        return encode_tensors(checkpoint.weights), encode_tensors(checkpoint.memory)

    assert closed(order) == closed("abcdefg")


@pytest.mark.parametrize(("value", "clipped"), [(1e30, 2 / 7**0.5), (-3, -2 / 7**0.5), (0.5, 0.5)])
def test_clipping_bounds_the_norm_over_all_seven_weights_together(value, clipped):
    current = first_round(clip_norm=2)
    current.add("a", Update(filled(WEIGHTS, value), report()))
    weights = current.close().weights
    for name, before in WEIGHTS.items():
        np.testing.assert_allclose(weights[name] - before, clipped, atol=1e-6)


def chosen_in_turn(fraction, seed, rounds):
    plan = tiny_plan(fraction=fraction, seed=seed, rounds=rounds)
    checkpoint, chosen = after_scaling(plan, "abcdefghij"), []
    while not is_last(plan, checkpoint):
        current = Round(plan, checkpoint)
        for site in current.trainers:
            current.add(site, Update(GOOD, report()))
        assert len(current.contributors) >= current.quorum
        checkpoint = current.close()
        chosen.append(current.trainers)
    return chosen


@pytest.mark.parametrize(("fraction", "count"), [(0.01, 1), (0.25, 3), (0.3, 3), (0.7, 7), (1, 10)])
def test_a_fraction_of_the_sites_is_rounded_up(fraction, count):
    assert [len(sites) for sites in chosen_in_turn(fraction, 0, 3)] == [count] * 3


def test_the_seed_decides_which_sites_train_and_each_gets_its_share():
    chosen = chosen_in_turn(0.3, 1, 200)
    assert chosen == chosen_in_turn(0.3, 1, 200) != chosen_in_turn(0.3, 2, 200)
    turns = Counter(site for sites in chosen for site in sites)
    assert all(40 <= turns[site] <= 80 for site in "abcdefghij")


@pytest.mark.parametrize(("holding_out", "last"), [("", 1), ("a", 2)])
def test_one_more_round_scores_the_last_model_if_a_site_holds_subjects_out(holding_out, last):
    plan = tiny_plan(rounds=1)
    checkpoint = after_scaling(plan, "ab", holding_out=holding_out)
    while not is_last(plan, checkpoint):
        current = Round(plan, checkpoint)
        current.add("b", Update(GOOD, report()))
        checkpoint = current.close()
    assert checkpoint.round == last
    assert checkpoint.weights["gain"] == 1.5
