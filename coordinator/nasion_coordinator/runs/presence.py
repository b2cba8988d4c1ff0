"""Which sites are online, and what they say that they are doing."""

import time
from contextlib import suppress
from dataclasses import dataclass

from nasion_coordinator.aggregation.attendance import Activities
from nasion_coordinator.state.store import Store
from nasion_protos.base.errors import NasionError
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.transport import OFFLINE_AFTER_S

_STORED_EVERY_S = 5.0


@dataclass
class _Heard:
    heartbeat: wire.Heartbeat
    at: float
    stored_at: float


class Presence:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._heard: dict[str, _Heard] = {}
        self.versions: dict[str, str] = {}
        """Of Nasion, at each site that has asked for work."""

    def hear(self, site: str, heartbeat: wire.Heartbeat) -> bool:
        """Says whether that may be news."""
        now, before = time.monotonic(), self._heard.get(site)
        if before and before.heartbeat == heartbeat and now - before.stored_at < _STORED_EVERY_S:
            before.at = now
            return False
        self._heard[site] = _Heard(heartbeat, now, now)
        known = heartbeat.activity in wire.Activity.values()
        name = wire.Activity.Name(heartbeat.activity if known else wire.ACTIVITY_IDLE)
        activity = name.removeprefix("ACTIVITY_").lower().replace("_", " ")
        with suppress(NasionError):  # a full disk is reported by what needs it more
            self._store.mark_seen(site, time.time(), activity)
        return True

    def is_still_there(self, site: str) -> None:
        if heard := self._heard.get(site):
            heard.at = time.monotonic()

    def activities(self, study: int, now: float) -> Activities:
        return {
            site: heard.heartbeat.activity
            for site, heard in self._heard.items()
            if now - heard.at < OFFLINE_AFTER_S and heard.heartbeat.study == study
        }
