"""The coordinator's state in SQLite. The service and the commands share it."""

import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from cryptography.x509 import load_pem_x509_certificate

from nasion_coordinator.rounds import Checkpoint
from nasion_protos.errors import InputError, NasionError
from nasion_protos.keys import is_current
from nasion_protos.plan import Plan
from nasion_protos.tensors import decode_tensors, encode_tensors
from nasion_protos.updates import Report

STATE_FORMAT = 1

State = Literal["waiting", "running", "done", "failed"]

_SCHEMA = f"""
PRAGMA journal_mode = WAL;
CREATE TABLE sites (
    name TEXT PRIMARY KEY COLLATE NOCASE,
    invitation TEXT NOT NULL UNIQUE,  -- a fingerprint
    invitation_expires REAL NOT NULL,
    fingerprint TEXT UNIQUE,  -- of its key
    certificate BLOB,
    revoked INTEGER NOT NULL DEFAULT 0,
    last_seen REAL,
    activity TEXT
);
CREATE TABLE studies (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    plan_json TEXT NOT NULL,
    state TEXT NOT NULL DEFAULT 'waiting',
    note TEXT NOT NULL DEFAULT '',
    round INTEGER NOT NULL DEFAULT -1,  -- the last one closed
    model_round INTEGER NOT NULL DEFAULT 0,
    graph BLOB,
    weights BLOB,
    memory BLOB
);
CREATE TABLE reports (
    study INTEGER NOT NULL REFERENCES studies,
    round INTEGER NOT NULL,
    site TEXT NOT NULL,
    report TEXT NOT NULL,
    PRIMARY KEY (study, round, site)
);
CREATE TABLE lodgements (
    id INTEGER PRIMARY KEY,
    key TEXT NOT NULL,  -- a site's fingerprint
    entries INTEGER NOT NULL,
    receipt BLOB NOT NULL
);
CREATE INDEX lodgements_by_key ON lodgements (key, entries);
PRAGMA user_version = {STATE_FORMAT};
"""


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

    @property
    def plan(self) -> Plan:
        return Plan.model_validate_json(self.plan_json)

    @property
    def is_open(self) -> bool:
        return self.state in ("waiting", "running")


class Store:
    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.is_file():
            raise InputError(f"{path}: missing. Restore it from a backup.")
        with self._explained():
            self._db = sqlite3.connect(path, timeout=30, check_same_thread=False)
        weakref.finalize(self, self._db.close)
        if self._rows("PRAGMA user_version")[0][0] > STATE_FORMAT:
            raise InputError(f"{path}: written by a newer Nasion. Upgrade Nasion to open it.")

    @staticmethod
    def create(path: Path) -> None:
        with closing(sqlite3.connect(path)) as db:
            db.executescript(_SCHEMA)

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

    def lodge(self, key: str, entries: int, receipt: bytes) -> None:
        self._change("INSERT INTO lodgements VALUES (NULL, ?, ?, ?)", key, entries, receipt)

    def longest_lodged(self, key: str) -> int:
        return self._rows("SELECT MAX(entries) FROM lodgements WHERE key = ?", key)[0][0] or 0

    def lodgements(self, key: str | None = None) -> Iterator[bytes]:
        """Of one site, or of all."""
        sql = "SELECT id, receipt FROM lodgements WHERE id > ? AND key = IFNULL(?, key) ORDER BY id"
        last = 0
        while page := self._rows(f"{sql} LIMIT 256", last, key):
            last = page[-1][0]
            yield from (receipt for _, receipt in page)

    def revoke(self, name: str) -> None:
        self._change("UPDATE sites SET revoked = 1 WHERE name = ?", name)

    def mark_seen(self, name: str, when: float, activity: str) -> None:
        sql = "UPDATE sites SET last_seen = ?, activity = ? WHERE name = ?"
        self._change(sql, when, activity, name)

    def studies(self) -> list[StudyRecord]:
        sql = "SELECT id, plan_json, state, note, round, model_round FROM studies ORDER BY id"
        return [StudyRecord(*row) for row in self._rows(sql)]

    def submit(self, plan: Plan) -> int:
        cursor = self._change("INSERT INTO studies (plan_json) VALUES (?)", plan.model_dump_json())
        return cursor.lastrowid or 0

    def set_note(self, study: int, note: str) -> None:
        self._change(f"UPDATE studies SET note = ? WHERE {_OPEN_STUDY}", note, study)

    def fail(self, study: int, note: str) -> None:
        sql = f"UPDATE studies SET state = 'failed', note = ? WHERE {_OPEN_STUDY}"
        self._change(sql, note, study)

    def start(self, study: int, graph: bytes, checkpoint: Checkpoint) -> None:
        sql = "UPDATE studies SET graph = ?, weights = ?, memory = ? WHERE id = ?"
        self._change(sql, graph, *_blobs(checkpoint), study)

    def commit_round(
        self,
        study: int,
        checkpoint: Checkpoint,
        reports: dict[str, Report],
        state: State,
        model_round: int,
    ) -> None:
        """All of it, or nothing."""
        number = checkpoint.round
        with self._explained(), self._db:
            self._db.execute(
                "UPDATE studies SET round = ?, weights = ?, memory = ?, state = ?, "
                f"model_round = ?, note = '' WHERE {_OPEN_STUDY}",
                (number, *_blobs(checkpoint), state, model_round, study),
            )
            self._db.executemany(
                "INSERT INTO reports VALUES (?, ?, ?, ?)",
                [(study, number, site, each.model_dump_json()) for site, each in reports.items()],
            )

    def resume(self, study: int) -> tuple[bytes, Checkpoint] | None:
        """The study's graph and last checkpoint, once it has been started."""
        sql = "SELECT graph, round, weights, memory FROM studies WHERE id = ?"
        graph, number, weights, memory = self._rows(sql, study)[0]
        if graph is None:
            return None
        members = {s: r for reports in self.history(study).values() for s, r in reports.items()}
        return graph, Checkpoint(number, decode_tensors(weights), decode_tensors(memory), members)

    def history(self, study: int) -> dict[int, dict[str, Report]]:
        history: dict[int, dict[str, Report]] = {}
        sql = "SELECT round, site, report FROM reports WHERE study = ? ORDER BY round, site"
        for number, site, report in self._rows(sql, study):
            history.setdefault(number, {})[site] = Report.model_validate_json(report)
        return history

    def _rows(self, sql: str, *values: object) -> list[Any]:
        with self._explained():
            return self._db.execute(sql, values).fetchall()

    def _change(self, sql: str, *values: object) -> sqlite3.Cursor:
        with self._explained(), self._db:
            return self._db.execute(sql, values)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            raise NasionError(
                f"{self._path}: {error}. Check the disk's space and the folder's permissions, "
                "or restore the file from a backup."
            ) from error


_OPEN_STUDY = "id = ? AND state IN ('waiting', 'running')"


def _blobs(checkpoint: Checkpoint) -> tuple[bytes, bytes]:
    return encode_tensors(checkpoint.weights), encode_tensors(checkpoint.memory)
