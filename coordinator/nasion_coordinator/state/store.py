"""The coordinator's state in SQLite. The service and the commands share it."""

import sqlite3
import weakref
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from cryptography.x509 import load_pem_x509_certificate

from nasion_coordinator.aggregation.round import Checkpoint
from nasion_coordinator.state.migrations import STATE_FORMAT, migrate, version_of
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.study.plan import Plan
from nasion_protos.study.versions import version_needed
from nasion_protos.trust.keys import is_current
from nasion_protos.wire.tensors import decode_tensors, encode_tensors
from nasion_protos.wire.updates import Report, Update

State = Literal["waiting", "running", "done", "failed"]


@dataclass(frozen=True)
class SiteRecord:
    name: str
    invitation: str
    invitation_expires: float
    fingerprint: str | None
    certificate: bytes | None
    revoked: int
    last_seen: float | None
    activity: str | None

    @property
    def has_expired(self) -> bool:
        return bool(
            self.certificate and not is_current(load_pem_x509_certificate(self.certificate))
        )

    def is_known(self, now: float) -> bool:
        """Whether it is enrolled, or holds an invitation."""
        return not self.revoked and bool(self.certificate or self.invitation_expires > now)


@dataclass(frozen=True)
class StudyRecord:
    id: int
    plan_json: str
    state: State
    note: str
    round: int
    model_round: int
    paused: int
    not_before: float | None
    held_round: int | None

    @cached_property
    def plan(self) -> Plan:
        return Plan.model_validate_json(self.plan_json)

    @cached_property
    def needs_version(self) -> str:
        return version_needed(self.plan.study)

    @property
    def is_open(self) -> bool:
        return self.state in ("waiting", "running")

    def condition(self, now: float) -> str:
        """Its state, unless it is open but "paused" or "scheduled"."""
        if self.is_open and self.paused:
            return "paused"
        return "scheduled" if self.is_open and (self.not_before or 0) > now else self.state


@dataclass(frozen=True)
class StudySites:
    """The sites of one study. Names are case-folded."""

    named: set[str] = field(default_factory=set)
    """The only ones that may take part. If there are none, any enrolled site may."""
    member: set[str] = field(default_factory=set)
    """Those that have taken part."""
    reader: set[str] = field(default_factory=set)
    """Those with which the study lead has shared its models."""

    def admits(self, site: str) -> bool:
        return not self.named or site.casefold() in self.named

    def gives_models_to(self, site: str) -> bool:
        return site.casefold() in self.member or site.casefold() in self.reader


class Store:
    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.is_file():
            raise InputError(f"{path}: missing. Restore it from a backup.")
        with self._explained():
            self._db = sqlite3.connect(path, timeout=30, check_same_thread=False)
        weakref.finalize(self, self._db.close)
        with self._explained():
            if (version := version_of(self._db)) > STATE_FORMAT:
                raise InputError(f"{path}: written by a newer Nasion. Upgrade Nasion to open it.")
            if not version:
                raise sqlite3.DatabaseError("it is empty")
            if version < STATE_FORMAT:
                migrate(self._db)

    @staticmethod
    def create(path: Path) -> None:
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA journal_mode = WAL")
            migrate(db)

    def copy_to(self, path: Path) -> None:
        """As it is at one instant, whatever is written meanwhile."""
        with self._explained(), closing(sqlite3.connect(path)) as copy:
            self._db.backup(copy)

    def outside_changes(self) -> int:
        """A number that changes whenever another process has written."""
        return self._rows("PRAGMA data_version")[0][0]

    def sites(self) -> list[SiteRecord]:
        return [SiteRecord(*row) for row in self._rows("SELECT * FROM sites ORDER BY name")]

    def site_by(
        self, key: Literal["name", "invitation", "fingerprint"], value: str
    ) -> SiteRecord | None:
        rows = self._rows(f"SELECT * FROM sites WHERE {key} = ?", value)
        return SiteRecord(*rows[0]) if rows else None

    def invite(self, name: str, invitation: str, expires: float) -> None:
        """Replaces an earlier invitation or certificate of that name."""
        sql = "REPLACE INTO sites (name, invitation, invitation_expires) VALUES (?, ?, ?)"
        self._change(sql, name, invitation, expires)

    def enrol(self, invitation: str, fingerprint: str, certificate: bytes) -> None:
        """Does nothing if the invitation has been used."""
        self._change(
            "UPDATE sites SET fingerprint = ?, certificate = ? "
            "WHERE invitation = ? AND fingerprint IS NULL",
            *(fingerprint, certificate, invitation),
        )

    def renew(self, fingerprint: str, certificate: bytes) -> None:
        sql = "UPDATE sites SET certificate = ? WHERE fingerprint = ?"
        self._change(sql, certificate, fingerprint)

    def lodge(self, site: str, key: str, entries: int, receipt: bytes) -> None:
        """The site has the receipt too, in case a power cut comes before the next commit."""
        self._jot("INSERT INTO lodgements VALUES (NULL, ?, ?, ?, ?)", key, entries, receipt, site)

    def longest_lodged(self, site: str) -> int:
        return self._rows("SELECT MAX(entries) FROM lodgements WHERE site = ?", site)[0][0] or 0

    def lodgements(self, site: str | None = None) -> Iterator[bytes]:
        """Of one site, under any of its keys, or of all."""
        sql = "SELECT id, receipt FROM lodgements WHERE id > ? AND (? IS NULL OR site = ?)"
        last = 0
        while page := self._rows(f"{sql} ORDER BY id LIMIT 256", last, site, site):
            last = page[-1][0]
            yield from (receipt for _, receipt in page)

    def revoke(self, name: str) -> None:
        self._change("UPDATE sites SET revoked = 1 WHERE name = ?", name)

    def mark_seen(self, name: str, when: float, activity: str) -> None:
        sql = "UPDATE sites SET last_seen = ?, activity = ? WHERE name = ?"
        self._jot(sql, when, activity, name)

    def studies(self) -> list[StudyRecord]:
        return [StudyRecord(*row) for row in self._rows("SELECT * FROM studies ORDER BY id")]

    def runs_of(self, plan_json: str) -> int:
        """How many studies with this very plan have trained."""
        sql = "SELECT COUNT(*) FROM studies WHERE round > 0 AND plan_json = ?"
        return self._rows(sql, plan_json)[0][0]

    def set_paused(self, study: int, paused: bool) -> None:
        self._change(f"UPDATE studies SET paused = ?, note = '' WHERE {_OPEN_STUDY}", paused, study)

    def hold(self, study: int | None, round: int | None) -> None:
        self._change("UPDATE studies SET held_round = IIF(id = ?, ?, NULL)", study, round)

    def submit(self, plan: Plan, named: Iterable[str] = ()) -> int:
        with self._explained(), self._db:
            sql = "INSERT INTO studies (plan_json) VALUES (?)"
            study = self._db.execute(sql, (plan.model_dump_json(),)).lastrowid or 0
            self._db.executemany(_ADD_SITE, [(study, site, "named") for site in named])
        return study

    def audiences(self) -> defaultdict[int, StudySites]:
        found = defaultdict[int, StudySites](StudySites)
        for study, site, role in self._rows("SELECT study, site, role FROM study_sites"):
            getattr(found[study], role).add(site.casefold())
        return found

    def share(self, study: int, site: str) -> None:
        self._change(_ADD_SITE, study, site, "reader")

    def unshare(self, study: int, site: str) -> None:
        sql = "DELETE FROM study_sites WHERE study = ? AND site = ? AND role = 'reader'"
        self._change(sql, study, site)

    def set_note(self, study: int, note: str) -> None:
        self._change(f"UPDATE studies SET note = ? WHERE {_OPEN_STUDY}", note, study)

    def fail(self, study: int, note: str) -> None:
        sql = f"UPDATE studies SET state = 'failed', note = ? WHERE {_OPEN_STUDY}"
        self._change(sql, note, study)

    def start(self, study: int, graph: bytes, checkpoint: Checkpoint) -> None:
        with self._explained(), self._db:
            self._db.execute("REPLACE INTO graphs VALUES (?, ?)", (study, graph))
            self._db.execute(_SAVE, (study, *_blobs(checkpoint)))

    def commit_round(
        self,
        study: int,
        checkpoint: Checkpoint,
        reports: dict[str, Report],
        state: State,
        model_round: int,
        repeat_at: float | None = None,
    ) -> None:
        """All of it, or nothing. `repeat_at` queues the study once more."""
        number = checkpoint.round
        with self._explained(), self._db:
            changed = self._db.execute(
                "UPDATE studies SET round = ?, state = ?, model_round = ?, note = '' "
                f"WHERE {_OPEN_STUDY}",
                (number, state, model_round, study),
            )
            if not changed.rowcount:  # it has just been cancelled
                return
            self._db.execute(_SAVE, (study, *_blobs(checkpoint)))
            self._db.execute("UPDATE buffered SET tensors = NULL WHERE study = ?", (study,))
            self._db.executemany(_ADD_SITE, [(study, site, "member") for site in reports])
            if repeat_at is not None:
                repeat = self._db.execute(
                    "INSERT INTO studies (plan_json, not_before) "
                    "SELECT plan_json, ? FROM studies WHERE id = ?",
                    (repeat_at, study),
                )
                self._db.execute(
                    "INSERT INTO study_sites SELECT ?, site, role FROM study_sites "
                    "WHERE study = ? AND role != 'member'",
                    (repeat.lastrowid, study),
                )
            self._db.executemany(
                "INSERT INTO reports VALUES (?, ?, ?, ?)",
                [(study, number, site, each.model_dump_json()) for site, each in reports.items()],
            )

    def resume(self, study: int) -> tuple[bytes, Checkpoint] | None:
        """The study's graph and last checkpoint, once it has been started."""
        found = self._rows(
            "SELECT graph, round, weights, memory FROM graphs JOIN checkpoints USING (study) "
            "JOIN studies ON id = study WHERE id = ?",
            study,
        )
        if not found:
            return None
        graph, number, weights, memory = found[0]
        sql = "SELECT site, report, MAX(round) FROM reports WHERE study = ? GROUP BY site"
        members = {site: Report.model_validate_json(r) for site, r, _ in self._rows(sql, study)}
        return graph, Checkpoint(number, decode_tensors(weights), decode_tensors(memory), members)

    def buffer(self, study: int, site: str, made_for: int, update: Update) -> None:
        stored = update.report.model_dump_json(), encode_tensors(update.tensors)
        self._change("REPLACE INTO buffered VALUES (?, ?, ?, ?, ?)", study, site, made_for, *stored)

    def buffered(self, study: int) -> Iterator[tuple[str, int, Update | None]]:
        """Each site's latest update: its round, and itself if no round has closed with it."""
        sql = "SELECT site, made_for, report, tensors FROM buffered WHERE study = ?"
        for site, made_for, report, tensors in self._rows(sql, study):
            own = tensors and Update(decode_tensors(tensors), Report.model_validate_json(report))
            yield site, made_for, own

    def history(self, study: int, of: Iterable[int] | None = None) -> dict[int, dict[str, Report]]:
        """Every round's reports, or only those that score the models `of` these rounds."""
        history: dict[int, dict[str, Report]] = {}
        sql = "SELECT round, site, report FROM reports WHERE study = ? {} ORDER BY round, site"
        if of is None:
            rows = self._rows(sql.format(""), study)
        else:
            sql = sql.format("AND round = ?")
            rows = [row for number in of for row in self._rows(sql, study, number + 1)]
        for number, site, report in rows:
            history.setdefault(number, {})[site] = Report.model_validate_json(report)
        return history

    def _rows(self, sql: str, *values: object) -> list[Any]:
        with self._explained():
            return self._db.execute(sql, values).fetchall()

    def _change(self, sql: str, *values: object) -> sqlite3.Cursor:
        with self._explained(), self._db:
            return self._db.execute(sql, values)

    def _jot(self, sql: str, *values: object) -> None:
        """A change that does not wait for the disk. It outlasts a crash of this process."""
        self._rows("PRAGMA synchronous = NORMAL")
        try:
            self._change(sql, *values)
        finally:
            self._rows("PRAGMA synchronous = FULL")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            raise NasionError(
                f"{self._path}: {error}. Check the disk's space and the folder's permissions, "
                "or restore the file from a backup."
            ) from error


_SAVE = "REPLACE INTO checkpoints VALUES (?, ?, ?)"
_ADD_SITE = "INSERT OR IGNORE INTO study_sites VALUES (?, ?, ?)"
_OPEN_STUDY = "id = ? AND state IN ('waiting', 'running')"


def _blobs(checkpoint: Checkpoint) -> tuple[bytes, bytes]:
    return encode_tensors(checkpoint.weights), encode_tensors(checkpoint.memory)
