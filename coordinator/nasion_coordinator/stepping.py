"""One round of split learning: gathering the sites' batches, step by step, around the middle.

A step waits at most `sandwich.wait_s` for each of its two exchanges. No later step of the round
waits for the batch of a site that missed that, but it takes part whenever it does arrive in time.
A site whose gradient came too late has no more steps in this round.
"""

import asyncio
from collections.abc import Callable, Set
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from nasion_coordinator.middle_worker import MiddleWorker
from nasion_coordinator.rounds import Round
from nasion_protos.arrays import Tensors
from nasion_protos.errors import NasionError
from nasion_protos.plan import Plan
from nasion_protos.updates import RefusedUpdate, check_tensors

_LARGEST_VALUE = 1e4
_WIDEST_MAP = 64


class StepsInterrupted(NasionError):
    """The round will be taken again, if at all, from its start."""


@dataclass(eq=False)
class Seat:
    """One site's stream. A reply without tensors means that there is no step for it."""

    site: str
    sends_batch: bool = True
    """What its next message is: a batch, or else a gradient."""
    message: Tensors | None = None
    reply: "asyncio.Future[Tensors] | None" = None

    def answer(self, reply: Tensors | NasionError) -> None:
        self.sends_batch = not (isinstance(reply, dict) and "outputs" in reply)
        self.message = None
        if self.reply and not self.reply.done():
            if isinstance(reply, NasionError):
                self.reply.set_exception(reply)
            else:
                self.reply.set_result(reply)


class Stepping:
    def __init__(self, plan: Plan, current: Round, expected: Set[str]) -> None:
        """The first step waits for the `expected` sites."""
        assert plan.study.sandwich is not None
        self._ending: Tensors | NasionError | None = None
        self.stepped: set[str] = set()
        """The sites that took a step, and whose stream has not broken."""
        study = plan.study
        self.largest_message_bytes = (
            4 * _WIDEST_MAP * study.training.batch_size * study.signal.window_samples + 2**16
        )
        self._study, self._settings, self._round = study, plan.study.sandwich, current
        self._expected = set(expected)
        self._late: set[str] = set()
        self._seen: set[str] = set()
        self._seats: dict[str, Seat] = {}
        self._owing: set[Seat] = set()
        self._changed = asyncio.Event()

    def sit(self, site: str) -> Seat:
        """A site's new stream takes the place of its old one."""
        if old := self._seats.get(site):
            self.leave(old, broken=True)
        self._seats[site] = Seat(site)
        self._seen.add(site)
        self._expected |= {site} - self._late
        return self._seats[site]

    def leave(self, seat: Seat, *, broken: bool) -> None:
        if self._seats.get(seat.site) is seat:
            del self._seats[seat.site]
            self._expected.discard(seat.site)
            if broken:
                self.stepped.discard(seat.site)
        self._owing.discard(seat)
        seat.answer({})
        self._changed.set()

    async def exchange(self, seat: Seat, message: Tensors) -> Tensors:
        """The middle's reply. Raises RefusedUpdate if the message cannot be used."""
        if isinstance(self._ending, NasionError):
            raise self._ending
        if self._ending is not None or self._seats.get(seat.site) is not seat:
            seat.answer({})
            return {}
        seat.message, seat.reply = message, asyncio.get_running_loop().create_future()
        self._changed.set()
        return await seat.reply

    async def run(self, worker: MiddleWorker) -> Tensors:
        """The middle's weights after the round's steps, or after the last site has left."""
        ending: Tensors | NasionError = StepsInterrupted("the round's steps were interrupted")
        try:
            shape = await worker.begin(self._round.broadcast, self._round.number)
            taken = 0
            while taken < self._study.training.steps:
                await self._until(lambda: self._has_batches() or self._all_have_left())
                if not self._seats:
                    break
                taken += await self._step(worker, shape)
            weights, ending = await worker.weights(), {}
            return weights
        finally:
            self._ending = ending
            for seat in self._seats.values():
                seat.answer(ending)

    def has_met(self, site: str) -> bool:
        """If not, the site's steps were taken before a restart, and count for nothing."""
        return site in self._seen

    async def _step(self, worker: MiddleWorker, shape: tuple[int, ...]) -> bool:
        await self._until(lambda: self._expected <= self._batches().keys(), self._settings.wait_s)
        seats = self._batches()
        self._pass_over(self._expected - seats.keys())
        batches = self._accepted(seats, lambda _, batch: self._check_batch(batch, shape))
        if not batches:
            return False
        outputs = await worker.forward(batches)
        self._owing = {seats[site] for site in batches if self._seats.get(site) is seats[site]}
        for seat in self._owing:
            seat.answer(outputs[seat.site])

        await self._until(
            lambda: all(seat.message is not None for seat in self._owing), self._settings.wait_s
        )
        answered = {seat.site: seat for seat in self._owing if seat.message is not None}
        self._pass_over({seat.site for seat in self._owing} - answered.keys())
        for seat in self._owing - {*answered.values()}:
            self.leave(seat, broken=True)
        self._owing = set()

        def check(site: str, message: Tensors) -> None:
            check_tensors(message, {"gradient": outputs[site]["outputs"]}, _LARGEST_VALUE)

        gradients = await worker.backward(self._accepted(answered, check))
        for site, gradient in gradients.items():
            if self._seats.get(site) is answered[site]:
                self.stepped.add(site)
                answered[site].answer(gradient)
        return True

    def _batches(self) -> dict[str, Seat]:
        seats = self._seats.items()
        return {site: seat for site, seat in seats if seat.sends_batch and seat.message is not None}

    def _has_batches(self) -> bool:
        return bool(self._batches()) and len(self._seen) >= self._round.quorum

    def _all_have_left(self) -> bool:
        return bool(self.stepped) and not self._seats

    def _pass_over(self, sites: Set[str]) -> None:
        self._late |= sites
        self._expected -= sites

    def _accepted(
        self, seats: dict[str, Seat], check: Callable[[str, Tensors], None]
    ) -> dict[str, Tensors]:
        accepted = {}
        for site, seat in seats.items():
            try:
                check(site, message := seat.message or {})
                accepted[site] = message
            except RefusedUpdate as refusal:
                seat.answer(refusal)
                self._pass_over({site})
        return accepted

    def _check_batch(self, batch: Tensors, shape: tuple[int, ...]) -> None:
        count = self._study.training.batch_size
        numbers = ["groups", *(["labels"] if self._settings.alignment == "mmd" else [])]
        template: Tensors = {name: np.zeros(count, np.int64) for name in numbers}
        template["features"] = np.zeros((count, *shape), np.float32)
        check_tensors(batch, template, _LARGEST_VALUE)

    async def _until(self, condition: Callable[[], bool], wait_s: float | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while not condition():
                    self._changed.clear()
                    await self._changed.wait()
