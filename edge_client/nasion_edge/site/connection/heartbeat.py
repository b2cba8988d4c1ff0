"""Telling the coordinator that the site is alive, also through hours of training."""

import threading
from contextlib import suppress

import grpc

from nasion_edge.site.connection.link import Link
from nasion_protos.base.systemd import Watchdog
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.transport import HEARTBEAT_S


class HeartbeatSender:
    """Beats at once when the activity changes, and at intervals while the site is busy."""

    def __init__(self, link: Link, watchdog: Watchdog) -> None:
        self.heartbeat = wire.Heartbeat()
        self.is_busy = False
        """If not, the site's requests for work carry the heartbeat."""
        self._link, self._watchdog = link, watchdog
        self._wake = threading.Event()
        self._stopped = False
        self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
        self._thread.start()

    def announce(self, heartbeat: wire.Heartbeat) -> None:
        if heartbeat != self.heartbeat:
            self.heartbeat = heartbeat
            self._wake.set()

    def stop(self) -> None:
        self._stopped = True
        self._wake.set()
        self._thread.join(1)

    def _beat(self) -> None:
        while True:
            changed = self._wake.wait(HEARTBEAT_S)
            self._wake.clear()
            if self._stopped:
                return
            if self.is_busy:  # a round may train for hours
                self._watchdog.feed()
            # The main loop meets and explains the same failures. ValueError: a closed channel.
            if changed or self.is_busy:
                with suppress(grpc.RpcError, ValueError, OSError):
                    self._link.ask("SendHeartbeat", "heartbeat", self.heartbeat)
