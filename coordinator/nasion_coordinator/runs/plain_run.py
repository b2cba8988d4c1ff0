"""The study in progress: its open round, and what closing a round writes to disk."""

import hashlib
import logging
import time
from collections.abc import Set
from datetime import UTC, datetime

from nasion_coordinator.aggregation.attendance import Activities, Attendance
from nasion_coordinator.aggregation.round import Checkpoint, Round, is_last
from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.history import best_round, calibration_of
from nasion_coordinator.state.model_registry import prune
from nasion_coordinator.state.store import State, StudyRecord
from nasion_coordinator.state.waiting import Waiting, read_waiting, write_waiting
from nasion_models.onnx_files.model_file import model_file, with_calibration
from nasion_protos.base.files import write_whole
from nasion_protos.study.versions import is_older
from nasion_protos.trust.signatures import signed_model
from nasion_protos.wire.tensors import chunks_of, encode_tensors
from nasion_protos.wire.updates import RefusedUpdate, Update

log = logging.getLogger(__name__)

_NOTE_EVERY_S = 0.5
_HEADER_BYTES = 2**16


class PlainRun:
    def __init__(
        self, folder: Folder, record: StudyRecord, graph: bytes, checkpoint: Checkpoint, now: float
    ) -> None:
        self.id = record.id
        self.plan = record.plan
        self.is_broken = False
        """Whether it must be taken up again from its last checkpoint, if it has not failed."""
        self.site_versions: dict[str, str] = {}
        self._needs_version = record.needs_version
        self._told_to_upgrade: set[str] = set()
        self._folder = folder
        self._graph = graph
        self._note, self._noted_at = "", now
        self._open_after(checkpoint, set(), now)

    def advance(self, known: Set[str], activities: Activities, now: float) -> bool:
        """Close the round if it is due, and say whether it was."""
        for sentence in {*self._upgrades_needed()} - self._told_to_upgrade:
            log.warning("%s: %s", self.plan.study.name, sentence)
            self._told_to_upgrade.add(sentence)
        if not self._is_due(known, activities, now):
            if self._has_waited_too_long(now):
                self._end_waiting(self.attendance.needed(known, activities), now)
            elif now - self._noted_at >= _NOTE_EVERY_S:
                self._noted_at = now
                self._publish_note(self.attendance.needed(known, activities), now)
            return False
        current, study, store = self.round, self.plan.study, self._folder.store
        checkpoint = current.close()
        model_round = 0 if current.pretrains else min(current.number, study.rounds)
        sites = len(current.contributors)
        published = {}
        if current.trains and not current.pretrains:  # until then the head has learnt nothing
            model = model_file(
                self._graph, self.plan, checkpoint.weights, round=current.number, sites=sites
            )
            model = signed_model(model, self._folder.signer)
            published = {"sha256": hashlib.sha256(model).hexdigest()}
            # Before the commit, so that no committed round lacks its file.
            write_whole(self._folder.model_path(self.id, current.number), model)
        if current.trains:
            log.info("%s: round %d/%d, %d sites.", study.name, current.number, study.rounds, sites)
        self._calibrate_last_model()
        done = is_last(self.plan, checkpoint)
        if done:
            stored = self._folder.stored_rounds(self.id)
            history = store.history(self.id, stored) | {current.number: current.reports}
            model_round = best_round(history, model_round, {*stored}, study.events)
            log.info("%s: done. The model to use is that of round %d.", study.name, model_round)
        self._record("round closed", sites=sorted(current.contributors), **published)
        hours = study.federation.repeat_hours
        repeat_at = time.time() + 3600 * hours if done and hours else None
        state: State = "done" if done else "running"
        store.commit_round(self.id, checkpoint, current.reports, state, model_round, repeat_at)
        if (keep := self._folder.settings.keep_rounds) < current.number and (
            done or not current.number % keep
        ):
            prune(self._folder, keep, self.id)
        self._open_after(checkpoint, self.attendance.lapsed_afterwards(), now)
        return True

    def takes(self, site: str, round: int) -> bool:
        """Whether it has a use for an update that was made for this round."""
        return round == self.round.number

    def receive(self, site: str, round: int, update: Update) -> None:
        if self.round.is_secure and (update.tensors or round == 0):
            raise RefusedUpdate("this study takes masked updates only")
        self.round.add(site, update)

    async def close(self) -> None:
        """Let go of what the run holds."""

    def _calibrate_last_model(self) -> None:
        """A model's alarms are counted in the next round, so only then is its rule known."""
        current, path = self.round, self._folder.model_path(self.id, self.round.number - 1)
        history = {current.number: current.reports}
        calibration = calibration_of(history, current.number - 1, self.plan.study.events)
        if calibration and path.exists():
            model = signed_model(
                with_calibration(path.read_bytes(), calibration), self._folder.signer
            )
            write_whole(path, model)
            digest = hashlib.sha256(model).hexdigest()
            self._record("model calibrated", round=current.number - 1, sha256=digest)

    def _is_due(self, known: Set[str], activities: Activities, now: float) -> bool:
        return self.attendance.is_due(known, activities, now)

    def _obstacles(self) -> list[str]:
        return []

    def _upgrades_needed(self) -> list[str]:
        return [
            f"{site} runs Nasion {version}, but this study needs {self._needs_version} or later."
            for site, version in sorted(self.site_versions.items())
            if is_older(version, self._needs_version)
        ]

    def _record(self, kind: str, **details: object) -> None:
        self._folder.log.add({"kind": kind, "study": self.id, "round": self.round.number} | details)

    def _open_after(self, checkpoint: Checkpoint, lapsed: Set[str], now: float) -> None:
        self.round = Round(self.plan, checkpoint)
        federation, members = self.plan.study.federation, checkpoint.members.keys()
        self.attendance = Attendance(federation, self.round, members, lapsed, now)
        self.broadcast = [*chunks_of(encode_tensors(self.round.broadcast))]
        largest = self.round.largest_update().values()
        self.largest_update_bytes = sum(2 * each.nbytes + 512 for each in largest) + _HEADER_BYTES
        self._note, self._noted_at = "", now
        self._since: datetime | None = None

    def _has_waited_too_long(self, now: float) -> bool:
        """Time in which the coordinator was down, or the study paused, does not count."""
        limit_s, attendance = self.plan.study.federation.max_wait_s, self.attendance
        is_stuck = (
            attendance.missing_for_quorum() or attendance.missing_targets() or self._obstacles()
        )
        return bool(limit_s and is_stuck and attendance.waited_s(now) >= limit_s)

    def _end_waiting(self, awaited: Set[str], now: float) -> None:
        study = self.plan.study
        note = (
            f"Round {self.round.number} could not close within {study.federation.max_wait_s:g} s "
            f"(federation.max_wait_s). {self._state_of_round(awaited, self._waiting_since(now))}"
        )
        log.error("%s: %s", study.name, note)
        self._record("gave up waiting", sites=sorted(awaited))
        self._folder.store.fail(self.id, note)
        self.is_broken = True

    def _waiting_since(self, now: float) -> datetime:
        if self._since is None:
            earlier = read_waiting(self._folder, self.id, self.round.number)
            opened = datetime.fromtimestamp(int(time.time() - self.attendance.waited_s(now)), UTC)
            self._since = earlier.since if earlier else opened
        return self._since

    def _publish_note(self, awaited: Set[str], now: float) -> None:
        since = self._waiting_since(now)
        if (note := self._state_of_round(awaited, since)) != self._note:
            self._note = note
            waiting = Waiting(round=self.round.number, since=since, sites=tuple(sorted(awaited)))
            write_waiting(self._folder, self.id, waiting)
            self._folder.store.set_note(self.id, note)

    def _state_of_round(self, awaited: Set[str], since: datetime) -> str:
        sentences = [f"Waiting for {', '.join(sorted(awaited))}."] if awaited else []
        if missing := self.attendance.missing_for_quorum():
            sentences.append(f"{missing} more of {self.round.quorum} needed for the quorum.")
        if targets := self.attendance.missing_targets():
            sentences.append(f"The averages of the target {', '.join(targets)} are needed.")
        sentences += self._upgrades_needed() + self._obstacles()
        sentences += (f"Refused {site}: {why}." for site, why in self.attendance.refused.items())
        sentences += [f"The round has been open since {since:%Y-%m-%d %H:%M:%S} UTC."] * bool(
            sentences
        )
        return " ".join(sentences)
