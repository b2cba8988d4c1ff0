"""From the sites' folders to labelled windows, with no person counted as two."""

import hashlib
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from nasion.console import Progress
from nasion.evaluation.folds import Person
from nasion.simulation.workers import Workers
from nasion_edge.recordings.archive.folder import Archive, Entry, scan_folder
from nasion_edge.recordings.archive.reopening import reopen
from nasion_edge.recordings.options import ReadOptions, options_for
from nasion_edge.recordings.recording import Event, Recording
from nasion_edge.training.dataset import Dataset, Labelled, load_subject, require_two_classes
from nasion_protos.base.errors import InputError
from nasion_protos.base.validation import validated
from nasion_protos.study.schema import Study

log = logging.getLogger(__name__)

_OPENING_SAMPLES = 1024


@dataclass(frozen=True)
class _Scanned:
    """What a worker cannot learn by opening the file. A Recording cannot be sent to it."""

    path: Path
    events: tuple[Event, ...]
    notes: tuple[str, ...]


def scan_sites(
    folders: Mapping[str, Path],
    *,
    subject_pattern: str | None = None,
    file_is_subject: bool = False,
) -> dict[str, Archive]:
    """Refuses subjects that are only guessed, and a recording that two subjects share."""
    options = validated(ReadOptions, {"subject_pattern": subject_pattern}, "--subject-pattern")
    archives = {name: scan_folder(path.absolute(), options) for name, path in folders.items()}
    for archive in archives.values():
        for skipped in archive.skipped:
            log.warning("skipped %s: %s", skipped.path, skipped.reason)
        for note in archive.notes:
            log.warning("%s", note)
        guessed = [entry.recording.path.name for entry in archive.entries if entry.subject_guessed]
        if guessed and not file_is_subject:
            raise InputError(
                f'{archive.folder}: nothing says whose recording "{guessed[0]}" is, and one person '
                "on both sides of a split inflates every score. Give --subject-pattern, as in "
                "'(P[0-9]+)_', or --file-is-subject if each such file is another person."
            )
    _refuse_copies(archives)
    return archives


def load_cohort(
    archives: Mapping[str, Archive],
    study: Study,
    cache: Path,
    workers: Workers,
    progress: Progress = lambda stage, done, total: None,
) -> dict[str, tuple[Labelled, ...]]:
    """Each site's recordings. The workers compute the features that the cache lacks."""
    people: dict[Person, list[_Scanned]] = {}
    for site, archive in archives.items():
        for entry in archive.entries:
            found = _Scanned(entry.recording.path, entry.recording.events, entry.recording.notes)
            people.setdefault((site, entry.subject), []).append(found)
    cache = cache.absolute()
    jobs = [
        partial(_load_subject, subject, scanned, study, archives[site].folder, cache)
        for (site, subject), scanned in people.items()
    ]
    loaded: dict[int, Dataset] = {}
    for place, dataset in workers(jobs):
        loaded[place] = dataset
        progress(f"{study.method}: subjects", len(loaded), len(jobs))

    sites: dict[str, tuple[Labelled, ...]] = dict.fromkeys(archives, ())
    for place, (site, _) in enumerate(people):
        sites[site] += loaded[place].recordings
        for warning in loaded[place].warnings:
            log.warning("%s", warning)
    for site, recordings in sites.items():
        require_two_classes(recordings, study, archives[site].folder)
    return sites


def _load_subject(
    subject: str, scanned: Sequence[_Scanned], study: Study, folder: Path, cache: Path
) -> Dataset:
    recordings = [
        replace(reopen(folder, each.path), events=each.events, notes=each.notes) for each in scanned
    ]
    entries = [Entry(each, subject, False) for each in recordings]
    return load_subject(entries, study, options_for(folder), cache)


def _refuse_copies(archives: Mapping[str, Archive]) -> None:
    """Samples are compared, not files: a copy is often renamed, anonymised or relabelled."""
    owned = [
        ((site, entry.subject), entry.recording)
        for site, archive in archives.items()
        for entry in archive.entries
    ]
    for suspects in _shared(owned, whole=False):
        for copies in _shared(suspects, whole=True):
            owner, first = copies[0]
            second = next(recording for person, recording in copies if person != owner)
            raise InputError(
                f"{second.path}: the same samples as {first.path}, which belongs to another "
                "subject or site, so a model would be tested on what it trained on. Remove one."
            )


def _shared(
    owned: Iterable[tuple[Person, Recording]], *, whole: bool
) -> list[list[tuple[Person, Recording]]]:
    """The groups of recordings that begin alike, or are alike, and have several owners."""
    groups: dict[str, list[tuple[Person, Recording]]] = {}
    for person, recording in owned:
        if digest := _digest_of_samples(recording, whole=whole):
            groups.setdefault(digest, []).append((person, recording))
    return [group for group in groups.values() if len({person for person, _ in group}) > 1]


def _digest_of_samples(recording: Recording, *, whole: bool) -> str | None:
    """None for a recording that is flat or unreadable throughout: loading names and skips it."""
    digest, varies = hashlib.sha256(), False
    try:
        for block in islice(recording.blocks(), None if whole else 1):
            samples = block.samples if whole else block.samples[:, :_OPENING_SAMPLES]
            digest.update(samples.T.astype(np.float32).tobytes())
            varies |= bool((samples != samples[:, :1]).any())
    except (InputError, OSError):
        return None
    return digest.hexdigest() if varies or not whole else None
