"""A TCP relay on loopback that delays what passes through it, and counts it."""

import asyncio
import threading
import time
from contextlib import contextmanager, suppress


class Relay:
    def __init__(self, target_port, round_trip_s):
        self.port = None
        self.round_trip_s = round_trip_s
        self.bytes = {"up": 0, "down": 0}
        self._target_port = target_port

    async def serve(self, ready, stop):
        async with await asyncio.start_server(self._connect, "127.0.0.1") as server:
            self.port = server.sockets[0].getsockname()[1]
            ready.set()
            await asyncio.to_thread(stop.wait)
            server.close()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()

    async def _connect(self, reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
            await asyncio.gather(
                self._carry(reader, far_writer, "up"), self._carry(far_reader, writer, "down")
            )
        writer.close()

    async def _carry(self, reader, writer, direction):
        on_the_way = asyncio.Queue()

        async def take():
            with suppress(OSError):
                while data := await reader.read(2**20):
                    self.bytes[direction] += len(data)
                    on_the_way.put_nowait((time.monotonic() + self.round_trip_s / 2, data))
            on_the_way.put_nowait(None)

        taking = asyncio.create_task(take())
        try:
            while item := await on_the_way.get():
                await asyncio.sleep(item[0] - time.monotonic())
                writer.write(item[1])
                await writer.drain()
        finally:
            taking.cancel()
            writer.close()


@contextmanager
def relay_to(port, round_trip_s=0.0):
    relay, ready, stop = Relay(port, round_trip_s), threading.Event(), threading.Event()
    thread = threading.Thread(target=asyncio.run, args=[relay.serve(ready, stop)], daemon=True)
    thread.start()
    assert ready.wait(30)
    try:
        yield relay
    finally:
        stop.set()
        thread.join(10)
