"""From a site's folder to labelled windows."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nasion_edge.pipeline import is_next_step
from nasion_edge.recordings.archive.folder import Archive, Entry
from nasion_edge.recordings.classes import (
    NO_CLASS,
    awaits_review,
    is_marked_free,
    label_windows,
    unmatched_labels,
)
from nasion_edge.recordings.recording import Event
from nasion_edge.training.cache.filling import fill_cache
from nasion_edge.training.feature_cache import FeatureFile
from nasion_edge.training.workers import Workers
from nasion_protos.base.arrays import Bools, Ints
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study


@dataclass(frozen=True)
class LabelledRecording:
    """One recording's windows. Small and picklable: the inputs themselves stay in the cache."""

    path: Path
    subject: str
    duration_s: float
    events: tuple[Event, ...]
    features: FeatureFile
    labels: Ints
    """Per window: the class, or NO_CLASS if it has none or cannot be judged."""
    marked_free: bool = False


@dataclass(frozen=True)
class Dataset:
    recordings: tuple[LabelledRecording, ...]
    warnings: tuple[str, ...]
    """Skipped files and oddities. They name files, so they stay at the site."""


def load_dataset(
    archive: Archive,
    study: Study,
    cache: Path,
    progress: Callable[[int, int], None] = lambda done, total: None,
    *,
    cores: int | None = None,
    limit_gb: float | None = None,
) -> Dataset:
    """Compute the features that the cache lacks. A bad recording is named and skipped."""
    return load_datasets([archive], study, cache, progress, cores=cores, limit_gb=limit_gb)[0]


def load_datasets(
    archives: Sequence[Archive],
    study: Study,
    cache: Path,
    progress: Callable[[int, int], None],
    *,
    workers: Workers | None = None,
    cores: int | None = None,
    limit_gb: float | None = None,
) -> list[Dataset]:
    """Of several sites, whose recordings share the cores."""
    sites = [_by_subject(archive, study) for archive in archives]
    subjects = [entries for site in sites for entries in site]
    features = fill_cache(
        subjects, study, cache, progress, workers=workers, cores=cores, limit_gb=limit_gb
    )
    return [
        _dataset(archive, [entry for entries in site for entry in entries], features, study)
        for archive, site in zip(archives, sites, strict=True)
    ]


def _by_subject(archive: Archive, study: Study) -> list[list[Entry]]:
    needs_labels = not (study.pretraining.rounds or study.adaptation.targets)
    by_subject: dict[str, list[Entry]] = {}
    for entry in archive.entries:
        if needs_labels and awaits_review(entry.recording.events):
            continue
        if entry.subject_guessed and study.privacy.epsilon and study.privacy.unit == "subject":
            raise InputError(
                f"{entry.recording.path}: nothing says whose recording this is, and differential "
                f"privacy must know each person's. {entry.doubt}."
            )
        by_subject.setdefault(entry.subject, []).append(entry)
    return list(by_subject.values())


def _dataset(
    archive: Archive,
    entries: Sequence[Entry],
    features: Mapping[Path, FeatureFile | str],
    study: Study,
) -> Dataset:
    warnings = [f"skipped {each.path}: {each.reason}" for each in archive.skipped]
    warnings += archive.notes
    labelled = []
    for entry in entries:
        recording = entry.recording
        warnings += [f"{recording.path}: {note}" for note in recording.notes]
        if isinstance(file := features[recording.path], str):
            warnings.append(f"skipped {recording.path}: {file}")
            continue
        onsets_s, judged = file.windows()
        if not judged.any():
            warnings.append(
                f"skipped {recording.path}: no usable window. It is shorter than "
                f"{study.signal.window_s:g} s, or its channels are flat, clipped or in the wrong "
                "unit. See `nasion inspect`."
            )
            continue
        labels = np.where(judged, label_windows(recording.events, study, onsets_s), NO_CLASS)
        described = (recording.path, entry.subject, recording.duration_s, recording.events)
        labelled.append(
            LabelledRecording(*described, file, labels.astype(np.int8), is_marked_free(recording))
        )
    unmatched: Counter[str] = Counter()
    for each in labelled:
        unmatched.update(unmatched_labels(each.events, study))
    if unmatched:
        listed = ", ".join(f'"{text}" ×{count}' for text, count in unmatched.most_common(8))
        more = f" and {len(unmatched) - 8:,} more, which `nasion inspect` lists"
        warnings.append(
            f"{archive.folder}: event texts that give no class: {listed}"
            f"{more * (len(unmatched) > 8)}."
        )
    return Dataset(tuple(labelled), tuple(warnings))


def class_counts(recordings: Sequence[LabelledRecording], study: Study) -> Ints:
    counts = np.zeros(len(study.classes), np.int64)
    for recording in recordings:
        counts += np.bincount(recording.labels[recording.labels >= 0], minlength=len(counts))
    return counts


def follows(recording: LabelledRecording, rows: Ints, study: Study) -> Bools:
    """Whether each of these windows comes one step after the one listed before it."""
    return is_next_step(np.diff(recording.features.windows()[0][rows], prepend=-np.inf), study)


def gives_no_labels(recordings: Sequence[LabelledRecording], study: Study, site: str) -> bool:
    """Whether the study takes this site without labels: as a target, or for pretraining alone."""
    if study.adaptation.is_target(site):
        return True
    unlabelled = _has_no_events(recordings, study) and not is_event_free(recordings, study)
    return study.pretraining.rounds > 0 and unlabelled


def is_event_free(recordings: Sequence[LabelledRecording], study: Study) -> bool:
    """Whether these recordings give a detector only background, and are all marked as such."""
    marked = study.events is not None and all(each.marked_free for each in recordings)
    has_windows = bool(class_counts(recordings, study).any())
    return marked and has_windows and _has_no_events(recordings, study)


def _has_no_events(recordings: Sequence[LabelledRecording], study: Study) -> bool:
    named = [texts != () for texts in study.labels.values()]
    return not class_counts(recordings, study)[named].any()


def require_fit(
    recordings: Sequence[LabelledRecording], study: Study, site: str, folder: Path
) -> None:
    """Refuse data with which this site could do nothing for the study."""
    if not (recordings and gives_no_labels(recordings, study, site)):
        require_two_classes(recordings, study, folder)
    elif study.adaptation.is_target(site):
        judged = sum(int(each.features.windows()[1].sum()) for each in recordings)
        if judged < study.adaptation.averaged:
            raise InputError(
                f"{folder}: {judged} usable windows, but each shared average takes "
                f"{study.adaptation.averaged}. Add recordings."
            )


def require_two_classes(
    recordings: Sequence[LabelledRecording], study: Study, folder: Path
) -> None:
    if not recordings:
        raise InputError(f"{folder}: no usable recording. `nasion inspect` on it says why.")
    counts = dict(zip(study.classes, class_counts(recordings, study), strict=True))
    found = [name for name, count in counts.items() if count]
    if len(found) >= 2 or is_event_free(recordings, study):
        return
    unmarked = [each.path for each in recordings if not each.marked_free]
    if study.events and 0 < len(unmarked) < len(recordings) and _has_no_events(recordings, study):
        raise InputError(
            f"{folder}: no recording has a {study.events.label}, and nothing says that "
            f"{unmarked[0]} is free of them ({len(unmarked)} such recordings). Label its events, "
            'or give it a row in labels.csv with the label "none".'
        )
    if not any(recording.events for recording in recordings):
        raise InputError(
            f"{folder}: no labels. Add annotations, BIDS events.tsv files, or a labels.csv with "
            "the columns file, start, end and label."
            + ' A recording without events has the label "none" there.'
            * bool(study.events)
        )
    texts = sum((unmatched_labels(r.events, study) for r in recordings), Counter[str]())
    listed = ", ".join(f'"{text}" ×{count}' for text, count in texts.most_common(8))
    problem = f'only one class, "{found[0]}"' if found else "no window of any class"
    lacking = " or ".join(f'"{name}"' for name in counts if name not in found)
    advice = f", or name the right texts under [labels] in the study (unmatched here: {listed})"
    raise InputError(
        f"{folder}: {problem}, and training needs two. Add recordings labelled {lacking}"
        f"{advice if listed else ''}."
    )
