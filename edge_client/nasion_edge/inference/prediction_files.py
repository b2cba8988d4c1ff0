"""`nasion predict`: a table of probabilities, and one of events, for each recording."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nasion_edge.channels.channel_names import require_eeg
from nasion_edge.inference.alarms import Alarm, Alarms
from nasion_edge.inference.model import Model
from nasion_edge.inference.predictor import Predictions, predict_recording
from nasion_edge.inference.szcore import szcore_table
from nasion_edge.recordings.options import ReadOptions, options_for
from nasion_edge.recordings.reading import open_recording
from nasion_edge.recordings.recording import Recording
from nasion_edge.signal.montage import coverage
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import replacing, write_whole

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PredictedFile:
    file: Path
    windows: int
    unjudged_windows: int
    events: int | None
    predictions_file: Path
    events_file: Path | None


def open_eeg(path: Path, options: ReadOptions) -> Recording:
    """A recording with usable EEG. Its labels are not read, so they cannot be in the way."""
    recording = open_recording(path, options_for(path, options))
    require_eeg(recording.channels, str(path))
    for note in recording.notes:
        log.warning("%s: %s", path, note)
    return recording


def predict_files(
    model: Model, paths: Sequence[Path], out: Path, options: ReadOptions, calibrate: Sequence[Path]
) -> Iterator[PredictedFile | InputError]:
    """One result per file. A bad file gives its error, and does not stop the others."""
    by_stem: dict[str, Path] = {}
    for path in paths:
        other = by_stem.setdefault(path.stem.casefold(), path)
        if other != path:
            raise InputError(
                f"{other} and {path} would both write {path.stem}_predictions.tsv. "
                "Predict them into different --out folders."
            )
    calibration = [open_eeg(path, options) for path in calibrate]
    for path in by_stem.values():
        try:
            yield _predict_file(model, open_eeg(path, options), out, calibration)
        except InputError as error:
            yield error


def _predict_file(
    model: Model, recording: Recording, out: Path, calibration: Sequence[Recording]
) -> PredictedFile:
    study, path = model.study, recording.path
    predictions_file = out / f"{path.stem}_predictions.tsv"
    events_file = out / f"{path.stem}_events.tsv"
    # Also for a model without events: its table would make the labels pass for our own next time.
    if events_file.exists() and not predictions_file.exists():
        raise InputError(
            f"{events_file}: not from an earlier `nasion predict`, so it may hold labels, and is "
            "left as it is. Choose another --out folder."
        )
    parts = predict_recording(model, recording, calibration)
    if estimated := coverage(study.signal, recording.channels).estimated:
        log.info("%s: estimated by interpolation: %s.", path, ", ".join(estimated))
    alarms = Alarms(study)
    changes: list[Alarm] = []
    windows = unjudged = 0
    with replacing(predictions_file, private=True) as table:
        headings = ["onset", "duration", *(f"p_{name}" for name in study.classes)]
        table.write(("\t".join(headings) + "\n").encode())
        for part in parts:
            table.write(_rows(part, study.signal.window_s).encode())
            changes += alarms.push(part)
            windows += len(part.onsets_s)
            unjudged += int(np.isnan(part.probabilities[:, 0]).sum())
        if not windows:
            raise InputError(
                f"{path}: shorter than the model's window of {study.signal.window_s:g} s. "
                "Use a longer recording."
            )
    if unjudged == windows:
        log.warning("%s: no window could be judged. Check it with `nasion inspect`.", path)
    if study.events is None:
        return PredictedFile(path, windows, unjudged, None, predictions_file, None)
    ended = [alarm for alarm in changes + alarms.finish() if alarm.end_s is not None]
    rows = [(*alarm.span(study.signal.step_s), alarm.label, alarm.confidence) for alarm in ended]
    events = szcore_table(rows, recording.duration_s, recording.started_at)
    write_whole(events_file, events, private=True)
    return PredictedFile(path, windows, unjudged, len(ended), predictions_file, events_file)


def _rows(part: Predictions, window_s: float) -> str:
    rows = []
    for onset_s, row in zip(part.onsets_s.tolist(), part.probabilities.tolist(), strict=True):
        cells = ("n/a" if math.isnan(value) else f"{value:.6f}" for value in row)
        rows.append("\t".join([str(round(onset_s, 6)), str(window_s), *cells]) + "\n")
    return "".join(rows)
