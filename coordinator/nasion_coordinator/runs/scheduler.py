"""Runs the submitted studies, one after another, and wakes the sites that wait for work."""

import asyncio
import hashlib
import logging
import shutil
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from nasion_coordinator.runs.buffered_run import BufferedRun
from nasion_coordinator.runs.export_process import build_network
from nasion_coordinator.runs.plain_run import PlainRun
from nasion_coordinator.runs.presence import Presence
from nasion_coordinator.runs.secure_run import SecureRun, SiteStream
from nasion_coordinator.runs.split_run import SplitRun
from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.store import StudyRecord
from nasion_protos.base.errors import NasionError
from nasion_protos.study.versions import FIRST_VERSION
from nasion_protos.v1 import federation_pb2 as wire

log = logging.getLogger(__name__)

_TICK_S = 0.2  # how soon a deadline, or a command in another process, is noticed
_RETRY_S = 2.0
_SPARE_BYTES = 2**20
_ENDED_STUDIES_OFFERED = 8
_WRITES_PER_ROUND = 32


class Scheduler:
    """Lives on one event loop, so nothing here needs a lock."""

    def __init__(self, folder: Folder, on_outside_change: Callable[[], None]) -> None:
        self.run: PlainRun | None = None
        self.trouble: str | None = None
        """Why no study can go on."""
        self.presence = Presence(folder.store)
        self.head = wire.Head()
        """Of the audit log, as sites get it in this round."""
        self._on_outside_change = on_outside_change
        self._folder, self._store = folder, folder.store
        self._writes = Counter[str]()
        self._attention, self._news = asyncio.Event(), asyncio.Event()
        self._changes_seen = self._store.outside_changes()
        self._studies, self._sites = self._store.studies(), self._store.sites()
        self.audiences = self._store.audiences()
        self._downloads: set[tuple[str, str, int, int]] = set()
        self._overdue = False

    async def run_studies(self) -> None:
        try:
            while True:
                try:
                    await self._reload()
                    while True:
                        await self._step()
                except (OSError, NasionError) as error:
                    await self._wait_out(error)
        finally:
            await self._end_run()

    def wake(self) -> None:
        self._attention.set()

    def site_has_joined(self) -> None:
        self._sites = self._store.sites()

    async def work_for(self, site: str, known_tag: bytes, wait_s: float) -> wire.Work:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while (work := self._work_now(site)).tag == known_tag:
                    await self._news.wait()
        self.presence.is_still_there(site)
        return work

    def run_for(self, site: str, study: int) -> PlainRun | None:
        """The study in progress, if it is that one and the site may take part in it."""
        run = self.run
        return run if run and run.id == study and self.audiences[study].admits(site) else None

    def gives_models_to(self, site: str, study: int) -> bool:
        return study in self.audiences and self.audiences[study].gives_models_to(site)

    def log_download(self, kind: str, site: str, what: wire.RoundId) -> bool:
        """False if it may not be logged, and so not be served. A repeat is not logged again."""
        if (download := (kind, site, what.study, what.round)) not in self._downloads:
            if not self.may_write(f"{kind} {site}"):
                return False
            self._folder.log.add(
                {"kind": kind, "site": site, "study": what.study, "round": what.round}
            )
            self._downloads.add(download)
        return True

    def unseat(self, run: SecureRun, site_stream: SiteStream) -> None:
        run.leave(site_stream)
        self.wake()

    def may_write(self, site: str) -> bool:
        """Whether the site may cause one more record in this round. It must not fill the disk."""
        self._writes[site] += 1
        return self._writes[site] <= _WRITES_PER_ROUND

    def refuse(self, run: PlainRun, site: str, reason: str) -> None:
        run.attendance.refused[site] = reason
        self.wake()
        if self.may_write(site):
            number = run.round.number
            log.warning("Round %d: refused the update of %s: %s.", number, site, reason)
            self._folder.record("refusal", site=site, study=run.id, round=number, reason=reason)

    async def _step(self) -> None:
        if self._store.outside_changes() != self._changes_seen:
            await self._reload()
        now, run = time.time(), self.run
        record = next(
            (r for r in self._studies if r.condition(now) in ("waiting", "running")), None
        )
        if run and (record is None or record.id != run.id or run.is_broken):
            await self._end_run()
        elif record and not run:
            await self._begin(record)
        elif run and self._advance(run):
            self.trouble = None
        else:
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await self._attention.wait()
            self._attention.clear()
            return
        await self._reload()

    async def _wait_out(self, error: Exception) -> None:
        """The last checkpoint is whole, so the open round is simply taken again."""
        if str(error) != self.trouble:
            log.error("Stopped, until the state can be written again: %s", error)
        self.trouble = str(error)
        needed = _SPARE_BYTES + (4 * self.run.broadcast[0].total_bytes if self.run else 0)
        if self.run:
            with suppress(NasionError):
                self._store.set_note(self.run.id, f"Stopped: {error}")
        await self._end_run()
        self._announce()
        await asyncio.sleep(_RETRY_S)
        with suppress(OSError):
            while shutil.disk_usage(self._folder.path).free < needed:
                await asyncio.sleep(_RETRY_S)
        self._changes_seen = -1
        self.trouble = self.trouble if any(each.is_open for each in self._studies) else None

    async def _end_run(self) -> None:
        run, self.run = self.run, None
        if run:
            await run.close()

    def _advance(self, run: PlainRun) -> bool:
        now, today = time.monotonic(), time.time()
        if (overdue := run.attendance.is_overdue(now)) != self._overdue:
            self._overdue = overdue
            self._announce()  # others now stand in
        admits = self.audiences[run.id].admits
        known = {site.name for site in self._sites if site.is_known(today) and admits(site.name)}
        run.site_versions = {n: v for n, v in self.presence.versions.items() if n in known}
        return run.advance(known, self.presence.activities(run.id, now), now)

    async def _reload(self) -> None:
        if (changes := self._store.outside_changes()) != self._changes_seen:
            self._on_outside_change()
        self._changes_seen = changes
        self._studies, self._sites = self._store.studies(), self._store.sites()
        self.audiences = self._store.audiences()
        self._writes.clear()
        self._downloads.clear()
        self._announce()
        self.head = await asyncio.to_thread(self._folder.log.add, durable=True)

    def _announce(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    def _work_now(self, site: str) -> wire.Work:
        work, now = wire.Work(), time.time()
        ended = [record.id for record in self._studies if not record.is_open]
        for record in self._studies:
            audience = self.audiences[record.id]
            if not (
                audience.admits(site) or (audience.gives_models_to(site) and not record.is_open)
            ):
                continue
            if record.is_open or record.held_round or record.id in ended[-_ENDED_STUDIES_OFFERED:]:
                offer = work.studies.add(id=record.id, plan_json=record.plan_json)
                offer.state, offer.is_held = record.condition(now), bool(record.held_round)
                if record.needs_version != FIRST_VERSION:
                    offer.needs_version = record.needs_version
                # A repeat starts afresh, so its first rounds must not replace the last result.
                unripe = record.not_before is not None and record.state != "done"
                offer.model_round = record.held_round or (0 if unripe else record.model_round)
                # A site of the first version learns of it when it asks for the model.
                is_told = record.is_open or self.presence.versions.get(site) != FIRST_VERSION
                if offer.model_round and not audience.gives_models_to(site) and is_told:
                    offer.model_round, offer.model_is_withheld = 0, not record.is_open
                if self.run and self.run.id == record.id and offer.state in ("waiting", "running"):
                    offer.action = self.run.attendance.action_for(site, time.monotonic())
                    offer.round = self.run.round.number
        work.tag = hashlib.sha256(work.SerializeToString()).digest()
        return work

    async def _begin(self, record: StudyRecord) -> None:
        self._announce()  # sites can read and approve the study while its network is built
        if (resumed := self._store.resume(record.id)) is None:
            await build_network(self._folder, record)
            return
        study, given = record.plan.study, (self._folder, record, *resumed, time.monotonic())
        self._store.set_note(record.id, "")
        if study.splits:
            self.run = SplitRun(*given, self.wake)
        elif study.privacy.secure_aggregation:
            self.run = SecureRun(*given)
        else:
            self.run = (BufferedRun if study.federation.is_buffered else PlainRun)(*given)
