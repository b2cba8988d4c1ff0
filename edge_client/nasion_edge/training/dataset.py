"""From a site's folder to labelled windows."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nasion_edge.features.inputs import InputStage
from nasion_edge.pipeline import calibrated_stage, is_next_step, prepare_recording, usable_layout
from nasion_edge.recordings.archive.folder import Archive, Entry
from nasion_edge.recordings.classes import (
    NO_CLASS,
    awaits_review,
    is_marked_free,
    label_windows,
    unmatched_labels,
)
from nasion_edge.recordings.options import SETTINGS_FILE, ReadOptions
from nasion_edge.recordings.recording import Event, Recording
from nasion_edge.signal.montage import Layout
from nasion_edge.training.feature_cache import FeatureFile, feature_file
from nasion_protos.base.arrays import Bools, Ints
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study


@dataclass(frozen=True)
class Labelled:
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
    recordings: tuple[Labelled, ...]
    warnings: tuple[str, ...]
    """Skipped files and oddities. They name files, so they stay at the site."""


def load_dataset(
    archive: Archive,
    study: Study,
    cache: Path,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Dataset:
    """Compute the features that the cache lacks. A bad recording is named and skipped."""
    needs_labels = not (study.pretraining.rounds or study.adaptation.targets)
    useful = [
        e for e in archive.entries if not (needs_labels and awaits_review(e.recording.events))
    ]
    guessed = [entry.recording.path for entry in useful if entry.subject_guessed]
    if guessed and study.privacy.epsilon and study.privacy.unit == "subject":
        raise InputError(
            f"{guessed[0]}: nothing says whose recording this is, and differential privacy must "
            "know each person's. Give each subject a folder of its name; or under [recordings] in "
            f"{archive.folder / SETTINGS_FILE} set subject_pattern, or file_is_subject = true if "
            "each such file is another person."
        )
    by_subject: dict[str, list[Entry]] = {}
    for entry in useful:
        by_subject.setdefault(entry.subject, []).append(entry)
    recordings: list[Labelled] = []
    warnings = [f"skipped {each.path}: {each.reason}" for each in archive.skipped]
    warnings += archive.notes
    for done, entries in enumerate(by_subject.values(), start=1):
        subject = load_subject(entries, study, archive.options, cache)
        recordings += subject.recordings
        warnings += subject.warnings
        progress(done, len(by_subject))
    return Dataset(tuple(recordings), tuple(warnings))


def load_subject(
    entries: Sequence[Entry], study: Study, options: ReadOptions, cache: Path
) -> Dataset:
    """The recordings of one subject, which the `subject` baseline takes together."""
    warnings = [f"{e.recording.path}: {note}" for e in entries for note in e.recording.notes]
    recordings: list[Recording] = []
    files: list[FeatureFile] = []

    def attempt(recording: Recording, extract: Callable[[Recording], FeatureFile]) -> None:
        try:
            files.append(extract(recording))
            recordings.append(recording)
        except (InputError, OSError) as error:
            reason = str(error).removeprefix(f"{recording.path}: ")
            warnings.append(f"skipped {recording.path}: {reason}")

    # Each on its own first: a bad recording must not spoil the calibration of the others.
    alone = _extractor(study, options, cache, calibrate=())
    for entry in entries:
        attempt(entry.recording, alone)
    if study.features.baseline == "subject":
        together = _extractor(study, options, cache, calibrate=tuple(recordings))
        files = [together(recording) for recording in recordings]

    labelled = []
    for recording, file in zip(recordings, files, strict=True):
        onsets_s, judged = file.windows()
        labels = np.where(judged, label_windows(recording.events, study, onsets_s), NO_CLASS)
        described = (recording.path, entries[0].subject, recording.duration_s, recording.events)
        labelled.append(
            Labelled(*described, file, labels.astype(np.int8), is_marked_free(recording))
        )
    return Dataset(tuple(labelled), tuple(warnings))


def _extractor(
    study: Study, options: ReadOptions, cache: Path, calibrate: Sequence[Recording]
) -> Callable[[Recording], FeatureFile]:
    stages: dict[Layout, InputStage] = {}

    def extract(recording: Recording) -> FeatureFile:
        where = str(recording.path)
        layout = usable_layout(study, recording.used_channels, recording.rate_hz, where)
        file = feature_file(cache, study, layout, options, [*calibrate, recording])
        if not file.exists():
            if layout not in stages:
                stages[layout] = calibrated_stage(study, layout, calibrate, strict=False)
            file.write(prepare_recording(study, recording, copy.deepcopy(stages[layout])))
        if not file.windows()[1].any():
            raise InputError(
                f"{where}: no usable window. It is shorter than {study.signal.window_s:g} s, or "
                "its channels are flat, clipped or in the wrong unit. See `nasion inspect`."
            )
        return file

    return extract


def class_counts(recordings: Sequence[Labelled], study: Study) -> Ints:
    counts = np.zeros(len(study.classes), np.int64)
    for recording in recordings:
        counts += np.bincount(recording.labels[recording.labels >= 0], minlength=len(counts))
    return counts


def follows(recording: Labelled, rows: Ints, study: Study) -> Bools:
    """Whether each of these windows comes one step after the one listed before it."""
    return is_next_step(np.diff(recording.features.windows()[0][rows], prepend=-np.inf), study)


def gives_no_labels(recordings: Sequence[Labelled], study: Study, site: str) -> bool:
    """Whether the study takes this site without labels: as a target, or for pretraining alone."""
    if study.adaptation.is_target(site):
        return True
    unlabelled = _has_no_events(recordings, study) and not is_event_free(recordings, study)
    return study.pretraining.rounds > 0 and unlabelled


def is_event_free(recordings: Sequence[Labelled], study: Study) -> bool:
    """Whether these recordings give a detector only background, and are all marked as such."""
    marked = study.events is not None and all(each.marked_free for each in recordings)
    has_windows = bool(class_counts(recordings, study).any())
    return marked and has_windows and _has_no_events(recordings, study)


def _has_no_events(recordings: Sequence[Labelled], study: Study) -> bool:
    named = [texts != () for texts in study.labels.values()]
    return not class_counts(recordings, study)[named].any()


def require_fit(recordings: Sequence[Labelled], study: Study, site: str, folder: Path) -> None:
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


def require_two_classes(recordings: Sequence[Labelled], study: Study, folder: Path) -> None:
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
