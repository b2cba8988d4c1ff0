"""Giving each recording its features: from the cache, or computed once on all cores."""

import json
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

from nasion_edge.pipeline import usable_layout
from nasion_edge.recordings.archive.descriptions import Revision
from nasion_edge.recordings.archive.folder import Entry
from nasion_edge.recordings.archive.index import digest_of, key_of, open_index, readers_version
from nasion_edge.recordings.recording import Recording
from nasion_edge.training.cache.jobs import CacheItem, Group, compute, files_of, is_cached
from nasion_edge.training.cache.upkeep import keep_while_used, make_room, remove_outdated
from nasion_edge.training.feature_cache import FeatureFile, FeatureFiles
from nasion_edge.training.workers import Workers, local_workers, work_in, worth_parallel_work
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

_WORK_PER_JOB = 2_000_000


def fill_cache(
    subjects: Sequence[Sequence[Entry]],
    study: Study,
    cache: Path,
    progress: Callable[[int, int], None],
    *,
    workers: Workers | None = None,
    cores: int | None = None,
    limit_gb: float | None = None,
) -> dict[Path, FeatureFile | str]:
    """Each recording's features, or why it has none. Progress counts the minutes of EEG to read."""
    files = FeatureFiles(cache.absolute(), study)
    results: dict[Path, FeatureFile | str] = {}
    with open_index(files.folder) as index:
        cached: list[Group] = []
        lacking: list[Group] = []
        for group in _groups(subjects, study, index, results):
            (cached if is_cached(group, study, files) else lacking).append(group)
        _register(cached, study, files, index, results)

        items = [item for group in lacking for item in group]
        needed = sum(_size(item, study, files) for group in cached + lacking for item in group)
        new = sum(_size(i, study, files) for i in items if i.digest or not i.is_familiar)
        make_room(index, files.folder, limit_gb, needed=needed, new=new)

        jobs = [partial(compute, groups, study, files.folder) for groups in _batches(lacking)]
        pays = len(jobs) > 1 and worth_parallel_work(item.recording for item in items)
        done_s, total_s = 0.0, sum(item.recording.duration_s for item in items)
        with nullcontext(workers) if workers else local_workers(cores if pays else 1) as run:
            if jobs:
                progress(0, total := max(1, round(total_s / 60)))
            for _, groups in run(jobs):
                _register(groups, study, files, index, results)
                done_s += sum(item.recording.duration_s for group in groups for item in group)
                progress(round(total * done_s / total_s), total)
        # Only now is it known which changed files still hold the same samples.
        remove_outdated(index, files.folder)
        make_room(index, files.folder, limit_gb)
    return results


def known_digest(index: sqlite3.Connection, entry: Entry) -> str:
    """Of a recording's samples, if they were read since its files last changed."""
    query = (
        "SELECT digest FROM samples WHERE path = ? AND options = ? AND stamps = ? AND readers = ?"
    )
    key = _samples_key(entry.recording, entry.revision)
    return (index.execute(query, (*key, readers_version())).fetchone() or [""])[0]


def _samples_key(recording: Recording, revision: Revision) -> tuple[bytes, str, str]:
    return key_of(recording.path), revision.options, json.dumps(revision.stamps)


def _groups(
    subjects: Sequence[Sequence[Entry]],
    study: Study,
    index: sqlite3.Connection,
    problems: dict[Path, FeatureFile | str],
) -> Iterator[Group]:
    layout_of = lru_cache(maxsize=256)(partial(usable_layout, study, where=""))
    for entries in subjects:
        items = []
        for entry in entries:
            recording = replace(entry.recording, events=(), notes=())
            try:
                layout = layout_of(recording.used_channels, recording.rate_hz)
            except InputError as error:
                problems[recording.path] = str(error).removeprefix(": ")
                continue
            query = "SELECT 1 FROM samples WHERE likeness = ?"
            digest = known_digest(index, entry)
            is_familiar = bool(digest or index.execute(query, [_likeness(recording)]).fetchone())
            items.append(CacheItem(recording, entry.revision, layout, digest, is_familiar))
        yield from [items] if study.features.baseline == "subject" else ([item] for item in items)


def _likeness(recording: Recording) -> str:
    return digest_of(recording.opening, recording.duration_s, recording.started_at)


def _size(item: CacheItem, study: Study, files: FeatureFiles) -> int:
    stored_s = item.recording.duration_s - item.recording.gaps_s
    return files.named("", item.layout).size(int(stored_s / study.signal.step_s))


def _batches(groups: Sequence[Group]) -> Iterator[list[Group]]:
    """The longest first, so that the cores finish together. Short recordings share a job."""

    def work(group: Group) -> float:
        return sum(work_in(item.recording) for item in group)

    batch: list[Group] = []
    batch_work = 0.0
    for group in sorted(groups, key=work, reverse=True):
        batch.append(group)
        batch_work += work(group)
        if batch_work >= _WORK_PER_JOB:
            yield batch
            batch, batch_work = [], 0.0
    if batch:
        yield batch


def _register(
    groups: Sequence[Group],
    study: Study,
    files: FeatureFiles,
    index: sqlite3.Connection,
    results: dict[Path, FeatureFile | str],
) -> None:
    """The index comes first, so that no crash leaves features whose recording is unknown."""
    placed, now = [], time.time()
    with index:
        for group in groups:
            results.update((item.recording.path, item.problem) for item in group if item.problem)
            own = files_of(group, study, files)
            for item, file in own:
                recording, revision = item.recording, item.revision
                index.execute(
                    "INSERT OR REPLACE INTO samples VALUES (?, ?, ?, ?, ?, ?)",
                    (
                        *_samples_key(recording, revision),
                        readers_version() if revision.is_settled else "",
                        *(_likeness(recording), item.digest),
                    ),
                )
                sources = [(file.stem.name, each.digest, now) for each, _ in own]
                index.executemany("INSERT OR REPLACE INTO features VALUES (?, ?, ?)", sources)
            placed += own
    for item, file in placed:
        if item.staged:
            with suppress(PermissionError):  # Windows, while a twin's identical file is being read
                item.staged.replace(file.path)
            item.staged.unlink(missing_ok=True)
        results[item.recording.path] = keep_while_used(file)
