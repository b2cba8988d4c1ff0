"""Who a split step waits for. The middle here doubles its input, and needs no torch."""

import asyncio

import numpy as np
import pytest

from nasion.simulation.studies import load_study, plan_for
from nasion_coordinator.aggregation.round import Checkpoint, RefusedUpdate, Round
from nasion_coordinator.aggregation.split_round import SplitRound, StepsInterrupted
from nasion_protos.wire.updates import Report

BATCH = {"features": np.ones((2, 1, 1), np.float32), "groups": np.zeros(2, np.int64)}
FOR_EVER = 3600


class Doubling:
    def __init__(self):
        self.forwards, self.backwards = [], []

    async def begin(self, weights, round):
        return (1, 1)

    async def forward(self, batches):
        self.forwards.append("".join(sorted(batches)))
        return {site: {"outputs": 2 * batch["features"]} for site, batch in batches.items()}

    async def backward(self, gradients):
        self.backwards.append("".join(sorted(gradients)))
        return dict(gradients)

    async def weights(self):
        return {}


def run(*sites, wait_s=FOR_EVER, min_sites=2):
    """Four steps, which expect a, b and c. Returns the middle, and what each site returned."""
    overrides = ["training.steps=4", "training.batch_size=2", f"sandwich.wait_s={wait_s}"]
    overrides.append(f"federation.min_sites={min_sites}")
    plan = plan_for(load_study("imagery", method="sandwich", overrides=overrides))
    members = dict.fromkeys("abc", Report(windows=(1, 1), subjects=1))
    middle = Doubling()

    async def everyone():
        split_round = SplitRound(plan, Round(plan, Checkpoint(0, {}, {}, members)), set("abc"))
        async with asyncio.timeout(60):
            return await asyncio.gather(
                split_round.run(middle), *(site(split_round) for site in sites)
            )

    return middle, asyncio.run(everyone())[1:]


async def step(split_round, site_stream):
    outputs = await split_round.exchange(site_stream, BATCH)
    return outputs and await split_round.exchange(site_stream, {"gradient": outputs["outputs"]})


def steady(name, steps=99):
    async def site(split_round):
        site_stream, taken = split_round.sit(name), 0
        while taken < steps and await step(split_round, site_stream):
            taken += 1
        split_round.leave(site_stream, broken=False)
        return taken

    return site


def test_a_site_that_has_used_its_quota_leaves_and_the_others_go_on():
    middle, taken = run(steady("a"), steady("b"), steady("c", 1))
    assert middle.backwards == ["abc", "ab", "ab", "ab"]
    assert taken == [4, 4, 1]


def test_the_round_ends_early_once_every_site_has_left():
    assert run(*(steady(name, 2) for name in "abc"))[0].backwards == ["abc", "abc"]


def test_steps_go_ahead_without_a_site_that_never_comes():
    assert run(steady("a"), steady("b"), wait_s=0.3)[0].backwards == ["ab"] * 4


def test_a_site_that_dies_in_mid_step_is_not_waited_for_and_can_rejoin():
    async def dies(split_round):
        site_stream = split_round.sit("c")
        await split_round.exchange(site_stream, BATCH)
        split_round.leave(site_stream, broken=True)
        return await steady("c")(split_round)

    middle, _ = run(steady("a"), steady("b"), dies)
    assert middle.forwards == ["abc"] * 4
    assert middle.backwards == ["ab", "abc", "abc", "abc"]


def test_a_site_that_hangs_in_mid_step_is_waited_for_once():
    async def hangs(split_round):
        await split_round.exchange(split_round.sit("c"), BATCH)

    middle, _ = run(steady("a"), steady("b"), hangs, wait_s=0.3)
    assert middle.forwards == ["abc", "ab", "ab", "ab"]
    assert middle.backwards == ["ab"] * 4


def test_no_step_is_taken_before_the_quorum_has_come():
    async def late(split_round):
        await asyncio.sleep(0.3)
        return await steady("b")(split_round)

    assert run(steady("a"), late, wait_s=0.1)[0].forwards[0] == "ab"


@pytest.mark.parametrize(
    "fault",
    [
        {"features": np.ones((2, 1, 2), np.float32)},
        {"features": np.full((2, 1, 1), np.nan, np.float32)},
        {"features": np.full((2, 1, 1), 1e30, np.float32)},
        {"labels": np.zeros(2, np.int64)},
    ],
)
def test_a_batch_that_cannot_be_used_is_refused_and_the_step_goes_on(fault):
    async def faulty(split_round):
        with pytest.raises(RefusedUpdate):
            await split_round.exchange(split_round.sit("c"), BATCH | fault)

    assert run(steady("a"), steady("b"), faulty)[0].forwards == ["ab"] * 4


def test_sites_are_told_when_the_middle_is_lost(monkeypatch):
    told = []

    async def lost(self, batches):
        raise asyncio.CancelledError

    async def waits(split_round):
        with pytest.raises(StepsInterrupted):
            await split_round.exchange(split_round.sit("a"), BATCH)
        told.append("a")

    monkeypatch.setattr(Doubling, "forward", lost)
    with pytest.raises(asyncio.CancelledError):
        run(waits, wait_s=0.01, min_sites=1)
    assert told == ["a"]
