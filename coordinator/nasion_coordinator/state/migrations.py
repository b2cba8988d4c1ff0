"""The versions of the coordinator's database. Each is a script that starts from the one before."""

import sqlite3

from cryptography import x509
from google.protobuf.message import DecodeError

from nasion_protos.trust.keys import role_and_name
from nasion_protos.v1 import federation_pb2 as wire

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

# Receipts go by a site's name, which outlasts its key. Models that every enrolled site could fetch
# until now stay open to those sites.
_THIRD = """
ALTER TABLE lodgements ADD COLUMN site TEXT COLLATE NOCASE;
UPDATE lodgements SET site = IFNULL(
    (SELECT name FROM sites WHERE fingerprint = key), site_in_receipt(receipt)
);
DROP INDEX lodgements_by_key;
CREATE INDEX lodgements_by_site ON lodgements (site, entries);
CREATE TABLE study_sites (
    study INTEGER NOT NULL REFERENCES studies,
    site TEXT NOT NULL COLLATE NOCASE,
    role TEXT NOT NULL,  -- named, member or reader
    PRIMARY KEY (study, site, role)
);
INSERT INTO study_sites SELECT DISTINCT study, site COLLATE NOCASE, 'member' FROM reports;
INSERT INTO study_sites SELECT id, name, 'reader' FROM studies, sites
    WHERE model_round AND certificate IS NOT NULL AND NOT revoked;
"""

VERSIONS = (_FIRST, _SECOND, _THIRD)
STATE_FORMAT = len(VERSIONS)


def version_of(db: sqlite3.Connection) -> int:
    return db.execute("PRAGMA user_version").fetchone()[0]


def migrate(db: sqlite3.Connection, to: int = STATE_FORMAT) -> None:
    """All the way, or not at all."""
    db.create_function("site_in_receipt", 1, _site_in_receipt)
    with db:
        db.execute("BEGIN IMMEDIATE")  # before the version is read: another process may be at it
        for number in range(version_of(db), to):
            for statement in VERSIONS[number].split(";"):
                db.execute(statement)
            db.execute(f"PRAGMA user_version = {number + 1}")


def _site_in_receipt(receipt: bytes) -> str | None:
    try:
        head = wire.Lodgement.FromString(wire.Signed.FromString(receipt).content).site_head
        return role_and_name(x509.load_der_x509_certificate(head.certificate))[1]
    except (DecodeError, ValueError, x509.InvalidVersion):
        return None
