"""Runs the submitted studies, one after another, and wakes the sites that wait for work."""

import asyncio
import hashlib
import logging
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from nasion_coordinator.folder import Folder
from nasion_coordinator.rounds import first_checkpoint
from nasion_coordinator.secure_run import Seat, SecureRun
from nasion_coordinator.split_run import SplitRun
from nasion_coordinator.store import StudyRecord
from nasion_coordinator.study_run import StudyRun
from nasion_models.model_file import carried_over
from nasion_protos.tensors import decode_tensors
from nasion_protos.transport import OFFLINE_AFTER_S
from nasion_protos.updates import RefusedUpdate, Update
from nasion_protos.v1 import federation_pb2 as wire

log = logging.getLogger(__name__)

_STORED_FOR_S = 5.0
_TICK_S = 0.2  # how soon a deadline, or a command in another process, is noticed
_ENDED_STUDIES_OFFERED = 8
_WRITES_PER_ROUND = 32


@dataclass(frozen=True)
class _Presence:
    heartbeat: wire.Heartbeat
    at: float
    stored_at: float


class Scheduler:
    """Lives on one event loop, so nothing here needs a lock."""

    def __init__(self, folder: Folder, on_outside_change: Callable[[], None]) -> None:
        self.run: StudyRun | None = None
        self._on_outside_change = on_outside_change
        self._writes = Counter[str]()
        self._folder = folder
        self._store = folder.store
        self._presence: dict[str, _Presence] = {}
        self._attention = asyncio.Event()
        self._news = asyncio.Event()
        self._reload()

    async def run_studies(self) -> None:
        try:
            await self._run_studies()
        finally:
            await self._end_run()

    async def _end_run(self) -> None:
        run, self.run = self.run, None
        if run:
            await run.close()

    async def _run_studies(self) -> None:
        while True:
            record = next((record for record in self._studies if record.is_open), None)
            if self.run and (record is None or record.id != self.run.id or self.run.is_broken):
                await self._end_run()
                self._reload()
            elif record and not self.run:
                await self._begin(record)
                self._reload()
            elif self.run and self._advance(self.run):
                self._reload()
            else:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK_S):
                        await self._attention.wait()
                self._attention.clear()
                if self._store.outside_changes() != self._changes_seen:
                    self._reload()

    def wake(self) -> None:
        self._attention.set()

    async def work_for(self, site: str, known_tag: bytes, wait_s: float) -> wire.Work:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while self._work_now(site).tag == known_tag:
                    await self._news.wait()
        if presence := self._presence.get(site):
            self._presence[site] = replace(presence, at=time.monotonic())
        return self._work_now(site)

    def open_run(self, wanted: wire.RoundId) -> StudyRun | None:
        """The study in progress, if `wanted` is its open round."""
        run = self.run
        return run if run and (run.id, run.round.number) == (wanted.study, wanted.round) else None

    def receive(self, run: StudyRun, site: str, update: Update) -> None:
        if run.round.is_secure and (update.tensors or run.round.number == 0):
            raise RefusedUpdate("this study takes masked updates only")
        run.round.add(site, update)
        run.attendance.refused.pop(site, None)
        self._attention.set()

    def unseat(self, run: SecureRun, seat: Seat) -> None:
        run.leave(seat)
        self._attention.set()

    def may_write(self, site: str) -> bool:
        """Whether the site may cause one more record in this round. It must not fill the disk."""
        self._writes[site] += 1
        return self._writes[site] <= _WRITES_PER_ROUND

    def refuse(self, run: StudyRun, site: str, reason: str) -> None:
        if self.may_write(site):
            number = run.round.number
            log.warning("Round %d: refused the update of %s: %s.", number, site, reason)
            self._folder.record("refusal", site=site, study=run.id, round=number, reason=reason)
        run.attendance.refused[site] = reason
        self._attention.set()

    def hear(self, site: str, heartbeat: wire.Heartbeat) -> None:
        now, before = time.monotonic(), self._presence.get(site)
        self._attention.set()
        if before and before.heartbeat == heartbeat and now - before.stored_at < _STORED_FOR_S:
            self._presence[site] = replace(before, at=now)
            return
        self._presence[site] = _Presence(heartbeat, now, now)
        known = heartbeat.activity in wire.Activity.values()
        name = wire.Activity.Name(heartbeat.activity if known else wire.ACTIVITY_IDLE)
        activity = name.removeprefix("ACTIVITY_").lower().replace("_", " ")
        self._store.mark_seen(site, time.time(), activity)

    def _advance(self, run: StudyRun) -> bool:
        now = time.monotonic()
        known = {site.name for site in self._store.sites() if site.is_known(time.time())}
        activities = {
            site: presence.heartbeat.activity
            for site, presence in self._presence.items()
            if now - presence.at < OFFLINE_AFTER_S and presence.heartbeat.study == run.id
        }
        return run.advance(known, activities, now)

    def _reload(self) -> None:
        self._changes_seen = self._store.outside_changes()
        self._studies = self._store.studies()
        self._on_outside_change()
        self._writes.clear()
        self.head = self._folder.log.add(durable=True)
        """Of the audit log, as sites get it in this round."""
        self._news.set()
        self._news = asyncio.Event()

    def _work_now(self, site: str) -> wire.Work:
        work = wire.Work()
        ended = [record for record in self._studies if not record.is_open]
        for record in self._studies:
            if record.is_open or record in ended[-_ENDED_STUDIES_OFFERED:]:
                offer = work.studies.add(id=record.id, plan_json=record.plan_json)
                offer.state, offer.model_round = record.state, record.model_round
                if self.run and self.run.id == record.id and record.is_open:
                    offer.action = self.run.attendance.action_for(site, time.monotonic())
                    offer.round = self.run.round.number
        work.tag = hashlib.sha256(work.SerializeToString()).digest()
        return work

    async def _begin(self, record: StudyRecord) -> None:
        self._reload()  # sites can read and approve the study while its network is built
        if self._store.resume(record.id) is None:
            await self._build_network(record)
        if (resumed := self._store.resume(record.id)) and record.plan.study.splits:
            self.run = SplitRun(self._folder, record, *resumed, time.monotonic(), self.wake)
        elif resumed:
            kind = SecureRun if record.plan.study.privacy.secure_aggregation else StudyRun
            self.run = kind(self._folder, record, *resumed, time.monotonic())

    async def _build_network(self, record: StudyRecord) -> None:
        """In a process of its own, so that the service never holds torch's memory."""
        name = record.plan.study.name
        log.info("%s: building the network.", name)
        self._store.set_note(record.id, "Building the network.")
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            (folder / "plan.json").write_text(record.plan_json, "utf-8")
            worker = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "nasion_models.export_worker", scratch),
                stdout=asyncio.subprocess.DEVNULL,
                stderr=asyncio.subprocess.PIPE,
            )
            try:
                errors = (await worker.communicate())[1].decode(errors="replace").strip()
            finally:
                with suppress(ProcessLookupError):
                    worker.kill()
                await worker.wait()
            if worker.returncode:
                # A stop signal reaches the worker too. That must not fail the study.
                await asyncio.sleep(1)
                reason = errors.splitlines()[-1] if errors else f"exit code {worker.returncode}"
                log.error("%s: the network could not be built: %s", name, reason)
                self._store.fail(record.id, f"The network could not be built: {reason}")
                return
            weights = decode_tensors((folder / "weights").read_bytes())
            graph = (folder / "graph.onnx").read_bytes()
        if digest := record.plan.study.start_from:
            try:
                earlier = self._folder.start_path(digest).read_bytes()
            except OSError as error:
                self._store.fail(record.id, f"The model to start from cannot be read: {error}.")
                return
            weights = carried_over(earlier, record.plan, weights)
        self._store.start(record.id, graph, first_checkpoint(record.plan, weights))
