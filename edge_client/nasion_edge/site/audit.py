"""The site's own record of every update that it sent: one line of JSON each."""

import hashlib
import json
import os
from datetime import UTC, datetime
from typing import Any

from nasion_edge.site.folder import Site
from nasion_edge.site.studies import Offered
from nasion_protos.errors import InputError
from nasion_protos.tensors import encode_tensors, under_prefix
from nasion_protos.updates import AVERAGES, Update

AUDIT_FORMAT = 1
_FILE = "audit.jsonl"
_KEYS = {"time", "study", "name", "round", "kind", "averages", "bytes", "sha256"}


def record_update(offered: Offered, round: int, update: Update) -> None:
    """Call it before sending, so that nothing leaves unrecorded."""
    averages = max(map(len, under_prefix(AVERAGES, update.tensors).values()), default=0)
    if round == 0:
        kind = "feature sums and window averages" if averages else "feature sums"
    else:
        kind = "weight changes" if update.tensors else "counts and scores only"
    report = update.report.model_dump(mode="json")
    record_message(
        offered, round, kind, encode_tensors(update.tensors), averages=averages, report=report
    )


def record_message(
    offered: Offered, round: int, kind: str, content: bytes, **details: object
) -> None:
    entry = {
        "format": AUDIT_FORMAT,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "study": offered.id,
        "name": offered.plan.study.name,
        "round": round,
        "kind": kind,
        "averages": 0,
        "bytes": len(content),
        "sha256": hashlib.sha256(content).hexdigest(),
        **details,
    }
    with (offered.site.path / _FILE).open("a+b") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
        torn = file.read(1) not in (b"", b"\n")  # by a crash; it must not spoil this line too
        file.seek(0, os.SEEK_END)
        file.write(b"\n" * torn + json.dumps(entry).encode() + b"\n")
        file.flush()
        if "report" in details:  # once a round: waiting for the disk would slow every step
            os.fsync(file.fileno())


def read_audit(site: Site) -> dict[str, Any]:
    """`entries`, oldest first, and the numbers of any `unreadable_lines`."""
    path = site.path / _FILE
    entries, unreadable = [], []
    for number, line in enumerate(path.read_bytes().splitlines() if path.exists() else [], 1):
        try:
            entry = json.loads(line)
            if entry["format"] > AUDIT_FORMAT:
                raise InputError(f"{path}: written by a newer Nasion. Upgrade Nasion to read it.")
            if not entry.keys() >= _KEYS:
                raise ValueError
            entries.append(entry)
        except (ValueError, KeyError, TypeError):
            unreadable.append(number)
    return {"entries": entries, "unreadable_lines": unreadable}


def summary_of(entries: list[dict[str, Any]]) -> list[list[object]]:
    """A row per study and kind: study, name, kind, messages, bytes, first time, last time."""
    groups: dict[tuple[int, str, str], list[dict[str, Any]]] = {}
    for entry in entries:
        kind = entry["kind"] + (f" ({entry['averages']})" if entry["averages"] else "")
        groups.setdefault((entry["study"], entry["name"], kind), []).append(entry)
    return [
        [*key, len(own), sum(each["bytes"] for each in own), own[0]["time"], own[-1]["time"]]
        for key, own in groups.items()
    ]
