"""EDF+ files that hold only annotations, such as a hypnogram or a reviewer's marks."""

import re
from dataclasses import replace
from pathlib import Path

from nasion_edge.recordings.formats.edf.clock import edf_start
from nasion_edge.recordings.formats.edf.reader import holds_only_annotations, read_annotations
from nasion_edge.recordings.labels.source import EnclosingFolders, Labels
from nasion_edge.recordings.labels.times import DAY_S, seconds_of_day
from nasion_edge.recordings.recording import Recording
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

_ENDING = re.compile(r"[\W_]+(annot\w*|ann|hypnogram|events|labels|scoring|markers)$")
_SIGNAL_ENDING = re.compile(r"[\W_]+(psg|eeg)$")


def is_annotation_file(path: Path) -> bool:
    return path.suffix.lower() in {".edf", ".bdf"} and holds_only_annotations(path)


def annotation_labels(recording: Recording, around: EnclosingFolders) -> list[Labels]:
    files = around.files_like(_may_be_annotations, recording.path.parent)
    return [
        _aligned(file, recording)
        for file in files
        if file.name != recording.path.name and _belongs(file, recording, around)
    ]


def _may_be_annotations(path: Path) -> bool:
    """Also a damaged file that is named like one, so that its recording is not left unlabelled."""
    if is_annotation_file(path):
        return True
    if path.suffix.lower() not in {".edf", ".bdf"} or not _ENDING.search(folded(path.stem)):
        return False
    try:
        edf_start(path)
    except (InputError, OSError):
        return True
    return False


def _belongs(file: Path, recording: Recording, around: EnclosingFolders) -> bool:
    """By name; or by the time at which both begin, if the name is no other recording's."""
    mine, best = _name_fit(file, recording.path), around.parsed(_best_name_fit, file)
    if mine or best:
        return mine >= best
    began = around.parsed(edf_start, file)
    if began is None or began != recording.started_at:
        return False
    rivals = around.files_like(_is_signal_edf, recording.path.parent)
    if any(_starts_at(r, began, around) for r in rivals if r.name != recording.path.name):
        raise InputError(
            f"{file}: could belong to several recordings that begin at the same time. "
            "Name it after its own, as in night_annotations.edf."
        )
    return True


def _best_name_fit(file: Path) -> int:
    fits = ((_name_fit(file, other), other) for other in file.parent.iterdir())
    return max((fit for fit, other in fits if fit and _is_signal_edf(other)), default=0)


def _is_signal_edf(path: Path) -> bool:
    return path.suffix.lower() in {".edf", ".bdf"} and not _may_be_annotations(path)


def _starts_at(path: Path, began: object, around: EnclosingFolders) -> bool:
    try:
        return around.parsed(edf_start, path) == began
    except (InputError, OSError):
        return False


def _name_fit(file: Path, recording: Path) -> int:
    """How many characters tie the two names together; 0 if they are not tied."""
    name, stem = file.stem.casefold(), recording.stem.casefold()
    base = _SIGNAL_ENDING.sub("", stem)
    if name.startswith(base) and re.match(r"[\W_]+[^\W\d_]|$", name[len(base) :]):
        return len(base)
    # Sleep-EDF puts the scorer's initial last: SC4001E0-PSG and SC4001EC-Hypnogram.
    if stem.endswith("0-psg") and name.endswith("-hypnogram") and name[:-11] == base[:-1]:
        return len(base) - 1
    return 0


def _aligned(file: Path, recording: Recording) -> Labels:
    events, began = read_annotations(file), edf_start(file)
    shift_s = 0.0
    # A file that starts at midnight sharp was written without a clock.
    if began and recording.started_at and seconds_of_day(began):
        shift_s = (began - recording.started_at).total_seconds()
        if shift_s % DAY_S == 0 and abs(shift_s) >= recording.duration_s:
            shift_s = 0.0  # only one of the two dates was anonymised
        if abs(shift_s) >= recording.duration_s + DAY_S or (
            shift_s and not seconds_of_day(recording.started_at)
        ):
            raise InputError(
                f"{file}: begins at {began}, but its recording at {recording.started_at}. "
                "Export both with the same start time."
            )
    shifted = tuple(replace(event, onset_s=event.onset_s + shift_s) for event in events)
    note = f"{file.name} begins {shift_s:+g} s from the recording; its events are moved by that."
    return Labels(file, shifted, (note,) if shift_s else ())
