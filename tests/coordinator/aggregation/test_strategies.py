"""Several rounds of each strategy, against its formula in plain numpy."""

import numpy as np
import pytest
from scipy.stats import trim_mean

from nasion_coordinator.aggregation.round import Round
from nasion_coordinator.aggregation.strategies import check_strategy
from nasion_protos.base.errors import InputError
from nasion_protos.wire.updates import CONTROL, Update
from tests.support.tiny_studies import WEIGHTS, after_scaling, drawn, report, tiny_plan

SIZES = {"a": 10, "b": 200, "c": 3000, "d": 40, "e": 5}


def flat(tensors, prefix=""):
    return np.concatenate([tensors[prefix + name].ravel() for name in WEIGHTS]).astype(float)


def rounds(senders="abcde", **federation):
    """For each of three rounds: the updates, the change of the weights, and the next broadcast."""
    plan, rng = tiny_plan(**federation), np.random.default_rng(0)
    current = Round(plan, after_scaling(plan, SIZES))
    for _ in range(3):
        updates = [drawn(current.template, rng) for _ in senders]
        for site, tensors in zip(senders, updates, strict=True):
            current.add(site, Update(tensors, report(SIZES[site])))
        before, current = current.broadcast, Round(plan, current.close())
        yield updates, flat(current.broadcast) - flat(before), current.broadcast


@pytest.mark.parametrize(
    ("federation", "formula"),
    [
        ({"strategy": "fedavg"}, lambda rows: rows.mean(axis=0)),
        ({"strategy": "fedprox"}, lambda rows: rows.mean(axis=0)),
        ({"weighting": "size"}, lambda rows: np.average(rows, axis=0, weights=[*SIZES.values()])),
        ({"strategy": "median"}, lambda rows: np.median(rows, axis=0)),
        ({"strategy": "median", "senders": "abcd"}, lambda rows: np.median(rows, axis=0)),
        ({"strategy": "trimmed-mean", "trim": 0.2}, lambda rows: trim_mean(rows, 0.2)),
        ({"strategy": "trimmed-mean", "trim": 0}, lambda rows: rows.mean(axis=0)),
        # The cut is rounded up, but leaves at least one site.
        ({"strategy": "trimmed-mean", "trim": 0.01}, lambda rows: trim_mean(rows, 0.2)),
        ({"strategy": "trimmed-mean", "senders": "ab"}, lambda rows: rows.mean(axis=0)),
    ],
)
def test_a_strategy_without_memory_follows_its_formula(federation, formula):
    for updates, change, _ in rounds(**federation):
        np.testing.assert_allclose(change, formula(np.array([*map(flat, updates)])), atol=2e-6)


def test_fedadam_follows_algorithm_2_of_its_paper():
    tau = 1e-3
    first, second = 0, tau**2
    for updates, change, broadcast in rounds(strategy="fedadam", server_learning_rate=0.3):
        delta = np.mean([*map(flat, updates)], axis=0)
        first = 0.9 * first + 0.1 * delta
        second = 0.99 * second + 0.01 * delta**2
        np.testing.assert_allclose(change, 0.3 * first / (np.sqrt(second) + tau), atol=1e-5)
        assert not any(name.startswith(("first", "second")) for name in broadcast)


@pytest.mark.parametrize("senders", ["abcde", "ab"])
def test_scaffold_moves_its_control_variate_by_the_share_of_sites_that_trained(senders):
    control = 0
    for updates, change, broadcast in rounds(senders, strategy="scaffold"):
        control += sum(flat(update, CONTROL) - control for update in updates) / len(SIZES)
        np.testing.assert_allclose(change, np.mean([*map(flat, updates)], axis=0), atol=2e-6)
        np.testing.assert_allclose(flat(broadcast, CONTROL), control, atol=2e-6)


@pytest.mark.parametrize(
    ("federation", "message"),
    [
        ({"strategy": "fedavgg"}, 'Did you mean "fedavg"'),
        ({"strategy": "median", "weighting": "size"}, "one vote"),
    ],
)
def test_a_strategy_that_cannot_run_is_refused_with_its_remedy(federation, message):
    with pytest.raises(InputError, match=message):
        check_strategy(tiny_plan(**federation).study.federation)
