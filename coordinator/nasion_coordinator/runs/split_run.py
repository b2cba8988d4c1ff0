"""A study in progress whose rounds are made of split steps."""

import asyncio
import logging
import time
from collections.abc import Callable, Set

import numpy as np

from nasion_coordinator.aggregation.attendance import Activities
from nasion_coordinator.aggregation.middle_worker import MiddleWorker, WorkerLost
from nasion_coordinator.aggregation.round import Checkpoint
from nasion_coordinator.aggregation.split_round import SplitRound
from nasion_coordinator.runs.plain_run import PlainRun
from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.store import StudyRecord

log = logging.getLogger(__name__)


class SplitRun(PlainRun):
    """A round ends in a checkpoint. After a restart, both sides take its steps again."""

    def __init__(
        self,
        folder: Folder,
        record: StudyRecord,
        graph: bytes,
        checkpoint: Checkpoint,
        now: float,
        wake: Callable[[], None],
    ) -> None:
        self.split_round: SplitRound | None = None
        self._worker = MiddleWorker(record.plan)
        self._task: asyncio.Task[None] | None = None
        self._ended_at: float | None = None
        self._wake = wake
        super().__init__(folder, record, graph, checkpoint, now)

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        await self._worker.close()

    def _open_after(self, checkpoint: Checkpoint, lapsed: Set[str], now: float) -> None:
        super()._open_after(checkpoint, lapsed, now)
        self.split_round = self._ended_at = None
        if self.round.splits:
            self.split_round = SplitRound(self.plan, self.round, self.round.trainers - lapsed)
            self._task = asyncio.create_task(self._take_steps(self.split_round))

    async def _take_steps(self, split_round: SplitRound) -> None:
        try:
            weights = await split_round.run(self._worker)
        except WorkerLost as error:
            self._break(f"The process that runs the middle has ended: {error}.", error.was_killed)
        else:
            if all(np.isfinite(value).all() for value in weights.values()):
                self.round.middle, self._ended_at = weights, time.monotonic()
            else:
                self._break("The middle's weights overflowed. Lower training.learning_rate.", False)
        self._wake()

    def _break(self, note: str, may_resume: bool) -> None:
        log.error("%s: %s", self.plan.study.name, note)
        if not may_resume:
            self._folder.store.fail(self.id, note)
        self.is_broken = True

    def _is_due(self, known: Set[str], activities: Activities, now: float) -> bool:
        if self.split_round is None or self.plan.study.sandwich is None:
            return super()._is_due(known, activities, now)
        if self._ended_at is None:
            return False
        reported = self.split_round.stepped & known <= self.round.reports.keys()
        return reported or now - self._ended_at >= self.plan.study.sandwich.wait_s
