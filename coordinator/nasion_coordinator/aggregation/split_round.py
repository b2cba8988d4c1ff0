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

from nasion_coordinator.aggregation.middle_worker import MiddleWorker
from nasion_coordinator.aggregation.round import Round
from nasion_protos.base.arrays import Tensors
from nasion_protos.base.errors import NasionError
from nasion_protos.study.plan import Plan
from nasion_protos.wire.updates import RefusedUpdate, check_tensors

_LARGEST_VALUE = 1e4
_WIDEST_MAP = 64


class StepsInterrupted(NasionError):
    """The round will be taken again, if at all, from its start."""


@dataclass(eq=False)
class SiteStream:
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


class SplitRound:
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
        self._streams: dict[str, SiteStream] = {}
        self._owing: set[SiteStream] = set()
        self._changed = asyncio.Event()

    def sit(self, site: str) -> SiteStream:
        """A site's new stream takes the place of its old one."""
        if old := self._streams.get(site):
            self.leave(old, broken=True)
        self._streams[site] = SiteStream(site)
        self._seen.add(site)
        self._expected |= {site} - self._late
        return self._streams[site]

    def leave(self, stream: SiteStream, *, broken: bool) -> None:
        if self._streams.get(stream.site) is stream:
            del self._streams[stream.site]
            self._expected.discard(stream.site)
            if broken:
                self.stepped.discard(stream.site)
        self._owing.discard(stream)
        stream.answer({})
        self._changed.set()

    async def exchange(self, stream: SiteStream, message: Tensors) -> Tensors:
        """The middle's reply. Raises RefusedUpdate if the message cannot be used."""
        if isinstance(self._ending, NasionError):
            raise self._ending
        if self._ending is not None or self._streams.get(stream.site) is not stream:
            stream.answer({})
            return {}
        stream.message, stream.reply = message, asyncio.get_running_loop().create_future()
        self._changed.set()
        return await stream.reply

    async def run(self, worker: MiddleWorker) -> Tensors:
        """The middle's weights after the round's steps, or after the last site has left."""
        ending: Tensors | NasionError = StepsInterrupted("the round's steps were interrupted")
        try:
            shape = await worker.begin(self._round.broadcast, self._round.number)
            taken = 0
            while taken < self._study.training.steps:
                await self._until(lambda: self._has_batches() or self._all_have_left())
                if not self._streams:
                    break
                taken += await self._step(worker, shape)
            weights, ending = await worker.weights(), {}
            return weights
        finally:
            self._ending = ending
            for stream in self._streams.values():
                stream.answer(ending)

    def has_met(self, site: str) -> bool:
        """If not, the site's steps were taken before a restart, and count for nothing."""
        return site in self._seen

    async def _step(self, worker: MiddleWorker, shape: tuple[int, ...]) -> bool:
        await self._until(lambda: self._expected <= self._batches().keys(), self._settings.wait_s)
        streams = self._batches()
        self._pass_over(self._expected - streams.keys())
        batches = self._accepted(streams, lambda _, batch: self._check_batch(batch, shape))
        if not batches:
            return False
        outputs = await worker.forward(batches)
        self._owing = {
            streams[site] for site in batches if self._streams.get(site) is streams[site]
        }
        for stream in self._owing:
            stream.answer(outputs[stream.site])

        await self._until(
            lambda: all(stream.message is not None for stream in self._owing),
            self._settings.wait_s,
        )
        answered = {stream.site: stream for stream in self._owing if stream.message is not None}
        self._pass_over({stream.site for stream in self._owing} - answered.keys())
        for stream in self._owing - {*answered.values()}:
            self.leave(stream, broken=True)
        self._owing = set()

        def check(site: str, message: Tensors) -> None:
            check_tensors(message, {"gradient": outputs[site]["outputs"]}, _LARGEST_VALUE)

        gradients = await worker.backward(self._accepted(answered, check))
        for site, gradient in gradients.items():
            if self._streams.get(site) is answered[site]:
                self.stepped.add(site)
                answered[site].answer(gradient)
        return True

    def _batches(self) -> dict[str, SiteStream]:
        streams = self._streams.items()
        return {
            site: stream
            for site, stream in streams
            if stream.sends_batch and stream.message is not None
        }

    def _has_batches(self) -> bool:
        return bool(self._batches()) and len(self._seen) >= self._round.quorum

    def _all_have_left(self) -> bool:
        return bool(self.stepped) and not self._streams

    def _pass_over(self, sites: Set[str]) -> None:
        self._late |= sites
        self._expected -= sites

    def _accepted(
        self, streams: dict[str, SiteStream], check: Callable[[str, Tensors], None]
    ) -> dict[str, Tensors]:
        accepted = {}
        for site, stream in streams.items():
            try:
                check(site, message := stream.message or {})
                accepted[site] = message
            except RefusedUpdate as refusal:
                stream.answer(refusal)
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
