"""Telling the coordinator that the site is alive, also through hours of training."""

import threading
from contextlib import suppress

import grpc

from nasion_edge.site.link import CALL_TIMEOUT_S
from nasion_protos.transport import HEARTBEAT_S
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs


class Heart:
    """Beats at once when the activity changes, and otherwise at intervals."""

    def __init__(self, stub: stubs.FederationStub) -> None:
        self._stub = stub
        self._heartbeat = wire.Heartbeat()
        self._wake = threading.Event()
        self._stopped = False
        self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
        self._thread.start()

    def announce(self, heartbeat: wire.Heartbeat) -> None:
        if heartbeat != self._heartbeat:
            self._heartbeat = heartbeat
            self._wake.set()

    def stop(self) -> None:
        self._stopped = True
        self._wake.set()
        self._thread.join(1)

    def _beat(self) -> None:
        while not self._stopped:
            # The main loop meets and explains the same failures. ValueError: a closed channel.
            with suppress(grpc.RpcError, ValueError):
                self._stub.SendHeartbeat(
                    self._heartbeat, timeout=CALL_TIMEOUT_S, wait_for_ready=True
                )
            self._wake.wait(HEARTBEAT_S)
            self._wake.clear()
