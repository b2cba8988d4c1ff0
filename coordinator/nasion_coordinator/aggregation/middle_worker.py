"""The process that runs the shared middle, so that the service never holds torch's memory."""

import asyncio
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from nasion_models.sandwich.frames import HEADER_BYTES, by_site, flattened, framed, length_in
from nasion_protos.base.arrays import Tensors
from nasion_protos.base.errors import NasionError
from nasion_protos.study.plan import Plan
from nasion_protos.wire.tensors import decode_tensors, encode_tensors, with_prefix


class WorkerLost(NasionError):
    def __init__(self, last_words: str) -> None:
        super().__init__(last_words or "it was killed")
        self.was_killed = not last_words
        """If so, another process may get further. An error of its own would only recur."""


class MiddleWorker:
    """Its methods are those of MiddleSteps. The process starts with the first round."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._process: asyncio.subprocess.Process | None = None

    async def begin(self, weights: Tensors, round: int) -> tuple[int, ...]:
        """Returns the shape of one window's features."""
        given = with_prefix("weights/", weights) | {"round": np.array(round)}
        return (await self._ask("begin", given))["features"].shape

    async def forward(self, batches: Mapping[str, Tensors]) -> dict[str, Tensors]:
        return by_site(await self._ask("forward", flattened(batches)))

    async def backward(self, gradients: Mapping[str, Tensors]) -> dict[str, Tensors]:
        return by_site(await self._ask("backward", flattened(gradients)))

    async def weights(self) -> Tensors:
        return await self._ask("weights", {})

    async def close(self) -> None:
        if process := self._process:
            self._process = None
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    async def _ask(self, command: str, given: Tensors) -> Tensors:
        request: dict[str, Any] = given | {"command": np.frombuffer(command.encode(), np.uint8)}
        frames = framed(encode_tensors(request))
        if self._process is None:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "nasion_models.sandwich.worker"),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.PIPE,
            )
            frames = framed(self._plan.model_dump_json().encode()) + frames
        requests, replies, errors = self._process.stdin, self._process.stdout, self._process.stderr
        assert requests and replies and errors
        try:
            requests.write(frames)
            await requests.drain()
            length = length_in(await replies.readexactly(HEADER_BYTES))
            return decode_tensors(await replies.readexactly(length))
        except (asyncio.IncompleteReadError, ConnectionError):
            said = (await errors.read()).decode(errors="replace").strip().splitlines()
            raise WorkerLost(said[-1] if said else "") from None
