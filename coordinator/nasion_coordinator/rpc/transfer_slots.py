"""Taking large transfers in turn, so that memory does not grow with the number of sites."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial

_BYTES_AT_ONCE = 2**24
_LONGEST_WAIT_S = 20.0  # slow links must not hold up the others for good


class TransferSlots:
    def __init__(self) -> None:
        self._under_way = 0
        self._waiting: deque[tuple[int, asyncio.Future[None]]] = deque()

    async def turn(self, size: int) -> Callable[[], None]:
        """Wait for room for this many bytes. Call the result to free it."""
        self._waiting.append(place := (size, asyncio.get_running_loop().create_future()))
        self._let_in()
        try:
            if not place[1].done():
                await asyncio.wait([place[1]], timeout=_LONGEST_WAIT_S)
        except asyncio.CancelledError:
            self._go(place)
            self._free(size)
            raise
        self._go(place)
        return partial(self._free, size)

    def _go(self, place: tuple[int, asyncio.Future[None]]) -> None:
        if not place[1].done():
            self._waiting.remove(place)
            self._under_way += place[0]
            place[1].set_result(None)

    def _free(self, size: int) -> None:
        self._under_way -= size
        self._let_in()

    def _let_in(self) -> None:
        while self._waiting and (
            not self._under_way or self._under_way + self._waiting[0][0] <= _BYTES_AT_ONCE
        ):
            self._go(self._waiting[0])
