"""Slow work, in order and on a thread of its own, so that judging never waits for it."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class DiskQueue:
    def __init__(self, name: str, most: int) -> None:
        self._thread = ThreadPoolExecutor(1, name)
        self._places = threading.Semaphore(most)
        self.failure: BaseException | None = None

    def offer(self, job: Callable[..., object], *arguments: Any) -> None:
        """Dropped if too much is waiting already."""
        if self._places.acquire(blocking=False):
            self.add(job, *arguments).add_done_callback(lambda _: self._places.release())

    def add(self, job: Callable[..., object], *arguments: Any) -> Future[object]:
        (future := self._thread.submit(job, *arguments)).add_done_callback(self._check)
        return future

    def close(self) -> None:
        self._thread.shutdown()

    def _check(self, done: Future[object]) -> None:
        self.failure = self.failure or done.exception()
