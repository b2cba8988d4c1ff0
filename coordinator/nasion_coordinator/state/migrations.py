"""The versions of the coordinator's database. Each is a script that starts from the one before."""

import sqlite3

_FIRST = """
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
"""

# SQLite rewrites a whole row to change any of it, so the large values move out of `studies`.
_SECOND = """
CREATE TABLE graphs (study INTEGER PRIMARY KEY REFERENCES studies, graph BLOB NOT NULL);
CREATE TABLE checkpoints (
    study INTEGER PRIMARY KEY REFERENCES studies,
    weights BLOB NOT NULL,
    memory BLOB NOT NULL
);
INSERT INTO graphs SELECT id, graph FROM studies WHERE graph IS NOT NULL;
INSERT INTO checkpoints SELECT id, weights, memory FROM studies WHERE graph IS NOT NULL;
ALTER TABLE studies DROP COLUMN graph;
ALTER TABLE studies DROP COLUMN weights;
ALTER TABLE studies DROP COLUMN memory;
ALTER TABLE studies ADD COLUMN paused INTEGER NOT NULL DEFAULT 0;
ALTER TABLE studies ADD COLUMN not_before REAL;  -- set for a repeat
ALTER TABLE studies ADD COLUMN held_round INTEGER;  -- set for one study at most, by a rollback
CREATE TABLE buffered (
    study INTEGER NOT NULL REFERENCES studies,
    site TEXT NOT NULL,
    made_for INTEGER NOT NULL,  -- the round of the site's latest update
    report TEXT NOT NULL,
    tensors BLOB,  -- until a round has closed with it
    PRIMARY KEY (study, site)
);
"""

VERSIONS = (_FIRST, _SECOND)
STATE_FORMAT = len(VERSIONS)


def version_of(db: sqlite3.Connection) -> int:
    return db.execute("PRAGMA user_version").fetchone()[0]


def migrate(db: sqlite3.Connection, to: int = STATE_FORMAT) -> None:
    """All the way, or not at all."""
    with db:
        db.execute("BEGIN IMMEDIATE")  # before the version is read: another process may be at it
        for number in range(version_of(db), to):
            for statement in VERSIONS[number].split(";"):
                db.execute(statement)
            db.execute(f"PRAGMA user_version = {number + 1}")
