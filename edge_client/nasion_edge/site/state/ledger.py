"""What a site must never forget: the privacy that it has spent, and the sums that it has agreed to.

Each entry is on disk before what it covers is sent.
"""

import json
import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nasion_models.privacy.accounting import Charge
from nasion_protos.base.errors import InputError

LEDGER_FORMAT = 1

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS charges (
    time TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP,
    study TEXT NOT NULL,  -- the name of its folder
    round INTEGER NOT NULL,
    unit TEXT NOT NULL,
    noise_multiplier REAL NOT NULL,
    sample_rate REAL NOT NULL,
    steps INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS paid (
    study TEXT PRIMARY KEY,
    request TEXT NOT NULL,
    tensors BLOB NOT NULL  -- the latest update, to be sent again for nothing
);
CREATE TABLE IF NOT EXISTS pledges (
    key TEXT PRIMARY KEY,
    circle TEXT NOT NULL,
    survivors TEXT NOT NULL
);
PRAGMA user_version = {LEDGER_FORMAT};
COMMIT;
"""


@dataclass(frozen=True)
class SumCommitment:
    """The only sum in which an update may be unmasked. Each part is empty until it is fixed."""

    circle: tuple[str, ...] = ()
    survivors: tuple[str, ...] = ()


class Account(NamedTuple):
    """Steps of one account cost the same."""

    folder: str
    unit: str
    noise_multiplier: float
    sample_rate: float


@dataclass(frozen=True)
class Ledger:
    path: Path

    def charges(self, *, unit: str | None = None, study: str | None = None) -> list[Charge]:
        sql = (
            "SELECT noise_multiplier, sample_rate, SUM(steps) FROM charges "
            "WHERE unit = IFNULL(?, unit) AND study = IFNULL(?, study) GROUP BY 1, 2"
        )
        with self._opened() as db:
            return [Charge(*row) for row in db.execute(sql, (unit, study))]

    def steps(self) -> Counter[Account]:
        sql = (
            "SELECT study, unit, noise_multiplier, sample_rate, SUM(steps) FROM charges "
            "GROUP BY 1, 2, 3, 4"
        )
        with self._opened() as db:
            return Counter({Account(*row[:4]): row[4] for row in db.execute(sql)})

    def restore(self, lost: Counter[Account]) -> None:
        """Their rounds are given as 0."""
        sql = "INSERT INTO charges VALUES (CURRENT_TIMESTAMP, ?, 0, ?, ?, ?, ?)"
        with self._opened() as db:
            db.executemany(sql, [(*account, steps) for account, steps in lost.items()])

    def paid_for(self, study: str, request: str) -> bytes | None:
        with self._opened() as db:
            sql = "SELECT tensors FROM paid WHERE study = ? AND request = ?"
            return next((row[0] for row in db.execute(sql, (study, request))), None)

    def charge(
        self, study: str, round: int, unit: str, charge: Charge, request: str, tensors: bytes
    ) -> None:
        """The cost and the update are stored together or not at all."""
        with self._opened() as db:
            db.execute(
                "INSERT INTO charges VALUES (CURRENT_TIMESTAMP, ?, ?, ?, ?, ?, ?)",
                (study, round, unit, charge.noise_multiplier, charge.sample_rate, charge.steps),
            )
            db.execute("REPLACE INTO paid VALUES (?, ?, ?)", (study, request, tensors))

    def pledges(self, keys: Sequence[str]) -> list[SumCommitment]:
        sql = "SELECT circle, survivors FROM pledges WHERE key = ?"
        with self._opened() as db:
            rows = [row for key in keys for row in db.execute(sql, (key,))]
        return [SumCommitment(*(tuple(json.loads(part)) for part in row)) for row in rows]

    def pledge(self, keys: Sequence[str], pledge: SumCommitment) -> None:
        parts = json.dumps(pledge.circle), json.dumps(pledge.survivors)
        with self._opened() as db:
            db.executemany("REPLACE INTO pledges VALUES (?, ?, ?)", [(k, *parts) for k in keys])

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=30)) as db:
                if (version := db.execute("PRAGMA user_version").fetchone()[0]) > LEDGER_FORMAT:
                    raise InputError(f"{self.path}: written by a newer Nasion. Upgrade Nasion.")
                if not version:
                    db.executescript(_SCHEMA)
                with db:
                    yield db
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path}: {error}. Check the disk's space, or restore the file. Do not delete "
                "it: it holds the privacy that this site has spent."
            ) from error
