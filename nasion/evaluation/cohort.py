"""From the sites' folders to labelled windows, with no person counted as two."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from nasion.console import Progress
from nasion.evaluation.folds import Person
from nasion_edge.recordings.archive.folder import Archive, Entry, scan_folder
from nasion_edge.recordings.archive.index import open_index
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.samples import digestible
from nasion_edge.training.cache.filling import known_digest
from nasion_edge.training.dataset import LabelledRecording, load_datasets, require_two_classes
from nasion_edge.training.workers import Workers
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import default_cache
from nasion_protos.base.validation import validated
from nasion_protos.study.schema import Study

log = logging.getLogger(__name__)


def scan_sites(
    folders: Mapping[str, Path],
    *,
    subject_pattern: str | None = None,
    file_is_subject: bool = False,
) -> dict[str, Archive]:
    """Refuses subjects that are only guessed, and a recording that two subjects share."""
    given = {"subject_pattern": subject_pattern, "file_is_subject": file_is_subject or None}
    options, cache = validated(ReadOptions, given, "--subject-pattern"), default_cache()
    archives = {
        name: scan_folder(path.absolute(), options, cache=cache) for name, path in folders.items()
    }
    for archive in archives.values():
        for skipped in archive.skipped:
            log.warning("skipped %s: %s", skipped.path, skipped.reason)
        for note in archive.notes:
            log.warning("%s", note)
        if guessed := next((entry for entry in archive.entries if entry.subject_guessed), None):
            name = guessed.recording.path.relative_to(archive.folder).as_posix()
            raise InputError(
                f'{archive.folder}: nothing says whose recording "{name}" is, and one person on '
                f"both sides of a split inflates every score. {guessed.doubt}. For every site at "
                "once, give --subject-pattern or --file-is-subject."
            )
    _refuse_copies(archives, cache)
    return archives


def load_cohort(
    archives: Mapping[str, Archive],
    study: Study,
    cache: Path,
    workers: Workers,
    progress: Progress = lambda stage, done, total: None,
) -> dict[str, tuple[LabelledRecording, ...]]:
    """Each site's recordings. The workers compute the features that the cache lacks."""
    told = [replace(archive, skipped=(), notes=()) for archive in archives.values()]
    report = partial(progress, f"{study.method}: minutes of EEG")
    datasets = load_datasets(told, study, cache, report, workers=workers)
    for archive, dataset in zip(told, datasets, strict=True):
        for warning in dataset.warnings:
            log.warning("%s", warning)
        require_two_classes(dataset.recordings, study, archive.folder)
    return {site: each.recordings for site, each in zip(archives, datasets, strict=True)}


def _refuse_copies(archives: Mapping[str, Archive], cache: Path) -> None:
    """Samples are compared, not files: a copy is often renamed, anonymised or relabelled."""
    owned = [
        ((site, entry.subject), entry)
        for site, archive in archives.items()
        for entry in archive.entries
    ]
    for suspects in _shared(owned, lambda entry: entry.recording.opening):
        # Many recordings begin flat. Those that are known to differ need not be read again.
        with open_index(cache) as index:
            known = {known_digest(index, entry) for _, entry in suspects}
        kinds = {(entry.recording.channels, entry.recording.rate_hz) for _, entry in suspects}
        if len(known - {""}) == len(suspects) and len(kinds) == 1:
            continue
        for copies in _shared(suspects, _digest_of_samples):
            owner, first = copies[0]
            second = next(entry for person, entry in copies if person != owner)
            raise InputError(
                f"{second.recording.path}: the same samples as {first.recording.path}, which "
                "belongs to another subject or site, so a model would be tested on what it "
                "trained on. Remove one."
            )


def _shared(
    owned: Iterable[tuple[Person, Entry]], digest_of: Callable[[Entry], str | None]
) -> list[list[tuple[Person, Entry]]]:
    """The groups of recordings that have one digest and several owners."""
    groups: dict[str, list[tuple[Person, Entry]]] = {}
    for person, entry in owned:
        if digest := digest_of(entry):
            groups.setdefault(digest, []).append((person, entry))
    return [group for group in groups.values() if len({person for person, _ in group}) > 1]


def _digest_of_samples(entry: Entry) -> str | None:
    """None for a recording that is flat or unreadable throughout: loading names and skips it."""
    digest, varies = hashlib.sha256(), False
    try:
        for block in entry.recording.blocks():
            digest.update(digestible(block.samples))
            varies |= bool((block.samples != block.samples[:, :1]).any())
    except (InputError, OSError):
        return None
    return digest.hexdigest() if varies else None
