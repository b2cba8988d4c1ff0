"""Who a split step waits for. The middle here doubles its input, and needs no torch."""

import asyncio

import numpy as np
import pytest

from nasion.studies import load_study, plan_for
from nasion_coordinator.rounds import Checkpoint, RefusedUpdate, Round
from nasion_coordinator.stepping import Stepping, StepsInterrupted
from nasion_protos.updates import Report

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
        stepping = Stepping(plan, Round(plan, Checkpoint(0, {}, {}, members)), set("abc"))
        async with asyncio.timeout(60):
            return await asyncio.gather(stepping.run(middle), *(site(stepping) for site in sites))

    return middle, asyncio.run(everyone())[1:]


async def step(stepping, seat):
    outputs = await stepping.exchange(seat, BATCH)
    return outputs and await stepping.exchange(seat, {"gradient": outputs["outputs"]})


def steady(name, steps=99):
    async def site(stepping):
        seat, taken = stepping.sit(name), 0
        while taken < steps and await step(stepping, seat):
            taken += 1
        stepping.leave(seat, broken=False)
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
    async def dies(stepping):
        seat = stepping.sit("c")
        await stepping.exchange(seat, BATCH)
        stepping.leave(seat, broken=True)
        return await steady("c")(stepping)

    middle, _ = run(steady("a"), steady("b"), dies)
    assert middle.forwards == ["abc"] * 4
    assert middle.backwards == ["ab", "abc", "abc", "abc"]


def test_a_site_that_hangs_in_mid_step_is_waited_for_once():
    async def hangs(stepping):
        await stepping.exchange(stepping.sit("c"), BATCH)

    middle, _ = run(steady("a"), steady("b"), hangs, wait_s=0.3)
    assert middle.forwards == ["abc", "ab", "ab", "ab"]
    assert middle.backwards == ["ab"] * 4


def test_no_step_is_taken_before_the_quorum_has_come():
    async def late(stepping):
        await asyncio.sleep(0.3)
        return await steady("b")(stepping)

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
    async def faulty(stepping):
        with pytest.raises(RefusedUpdate):
            await stepping.exchange(stepping.sit("c"), BATCH | fault)

    assert run(steady("a"), steady("b"), faulty)[0].forwards == ["ab"] * 4


def test_sites_are_told_when_the_middle_is_lost(monkeypatch):
    told = []

    async def lost(self, batches):
        raise asyncio.CancelledError

    async def waits(stepping):
        with pytest.raises(StepsInterrupted):
            await stepping.exchange(stepping.sit("a"), BATCH)
        told.append("a")

    monkeypatch.setattr(Doubling, "forward", lost)
    with pytest.raises(asyncio.CancelledError):
        run(waits, wait_s=0.01, min_sites=1)
    assert told == ["a"]
