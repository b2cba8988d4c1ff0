"""An audit log: lines of JSON, each of which holds the hash of the one before it.

That shows an edit. A log that was cut short, or rewritten with fresh hashes, shows only against a
head that someone else has kept.
"""

import hashlib
import json
import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import psutil
from filelock import FileLock

from nasion_protos.base.errors import InputError
from nasion_protos.v1.federation_pb2 import Head

AUDIT_FORMAT = 1
_LONGEST_LINE = 2**20

Entry = dict[str, Any]


class AuditLog:
    """Several threads and processes may add to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._threads = threading.Lock()
        self._processes = FileLock(path.with_suffix(".lock"), thread_local=False)

    def add(self, *entries: Entry, durable: bool = False) -> Head:
        """Returns the new head. Only a `durable` one is sure to outlast a power cut."""
        with self._opened() as file:
            head, lines = _head_of(file), []
            for entry in entries:
                own = {"format": AUDIT_FORMAT, "n": head.entries + 1}
                time = datetime.now(UTC).isoformat(timespec="seconds")
                whole = own | {"time": time} | entry | {"previous": head.sha256.hex()}
                lines.append(json.dumps(whole, separators=(",", ":")).encode() + b"\n")
                head = Head(entries=head.entries + 1, sha256=hashlib.sha256(lines[-1]).digest())
            file.write(b"".join(lines))
            file.flush()
            if durable:
                os.fsync(file.fileno())
        return head

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        with (
            self._threads,
            self._processes.acquire(poll_interval=0.002),
            self.path.open("a+b") as file,
        ):
            yield file


def _head_of(file: BinaryIO) -> Head:
    """Also drops a last line that a crash has torn. What it announced was never done."""
    size, reach = file.seek(0, os.SEEK_END), 1024
    while True:
        file.seek(start := max(0, size - reach))
        tail = file.read()
        if tail.count(b"\n") >= 2 or not start:
            break
        reach *= 16
    whole, _, torn = tail.rpartition(b"\n")
    if torn:
        file.truncate(size - len(torn))
    if len(torn) == size:
        return Head()
    line = whole.rpartition(b"\n")[2] + b"\n"
    if (entry := _parsed(line)) is None:
        file.seek(0)
    count = entry["n"] if entry else sum(1 for _ in file)
    return Head(entries=count, sha256=hashlib.sha256(line).digest())


def _parsed(line: bytes) -> Entry | None:
    try:
        entry = json.loads(line)
        texts = all(isinstance(entry[key], str) for key in ("time", "kind", "previous"))
        return entry if texts and entry["format"] >= 1 and entry["n"] in range(1, 2**62) else None
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


@dataclass(frozen=True)
class Verdict:
    entries: int
    witnessed: int
    """How many of the first entries a matching head vouches for."""
    problems: tuple[str, ...]


def verify(path: Path, heads: Iterable[Head], each: Callable[[Entry], object]) -> Verdict:
    """Read the log once, and pass `each` every entry that can be read."""
    expected: dict[int, set[bytes]] = {}
    for head in heads:
        expected.setdefault(head.entries, set()).add(head.sha256)
    problems: dict[str, str] = {}
    number, witnessed, previous = 0, 0, b""
    for number, line in enumerate(_whole_lines(path), start=1):
        if (entry := _parsed(line)) is None:
            problems.setdefault("chain", f"Line {number} cannot be read: it was edited or damaged.")
        elif entry["format"] > AUDIT_FORMAT:
            raise InputError(f"{path}: written by a newer Nasion. Upgrade Nasion to read it.")
        else:
            if (entry["n"], entry["previous"]) != (number, previous.hex()):
                edited = f"Line {number} does not follow the one before it: the log was edited."
                problems.setdefault("chain", edited)
            each(entry)
        previous = hashlib.sha256(line).digest()
        if expected.get(number, {previous}) != {previous}:
            problems.setdefault(
                "heads",
                f"Line {number} differs from what was lodged with the other end: the log was "
                f"rewritten after line {witnessed}.",
            )
        elif number in expected and not problems:
            witnessed = number
    if (longest := max(expected, default=0)) > number:
        problems["length"] = (
            f"The log has {number} lines, but once had {longest}: it was cut short."
        )
    return Verdict(number, witnessed, tuple(problems.values()))


def verdict_lines(verdict: Verdict) -> list[str]:
    if verdict.problems:
        return ["THE LOG CANNOT BE TRUSTED.", *verdict.problems]
    later = verdict.entries - verdict.witnessed
    rest = f" The last {later:,} are in order, but nobody else vouches for them yet."
    return [
        f"The log is intact. Of its {verdict.entries:,} lines, {verdict.witnessed:,} match what "
        f"was signed and lodged with the other end.{rest * bool(later)}"
    ]


def _whole_lines(path: Path) -> Iterator[bytes]:
    if path.exists():
        with path.open("rb") as file:
            while line := file.readline(_LONGEST_LINE):
                if line.endswith(b"\n") or len(line) == _LONGEST_LINE:
                    yield line


def entries_with(path: Path, *words: str) -> Iterator[Entry]:
    """The entries in whose line any of the words stands. Quick, since the rest are not parsed."""
    wanted = re.compile("|".join(map(re.escape, words)).encode())
    return filter(None, map(_parsed, filter(wanted.search, _whole_lines(path))))


def acting_user() -> str:
    """The account that runs this command, and under sudo the one that called it."""
    try:
        user = psutil.Process().username()
    except (psutil.Error, KeyError):
        user = "unknown"
    caller = os.environ.get("SUDO_USER")
    return f"{caller} (as {user})" if caller and caller != user else user
