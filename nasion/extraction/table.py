"""`nasion features`: one table for any number of recordings, in constant memory."""

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from nasion.console import Progress
from nasion.extraction.columns import Columns, feature_rows, layout_of
from nasion.simulation.parallel import in_parallel
from nasion_edge.inference.prediction_files import open_eeg
from nasion_edge.recordings.options import ReadOptions, options_for
from nasion_edge.recordings.reading import open_recording
from nasion_edge.recordings.recording import Recording
from nasion_edge.signal.montage import Layout
from nasion_edge.training.workers import worth_parallel_work
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import replacing
from nasion_protos.study.schema import Study

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA_STARTS = tuple("=+-@\t\r\n ")


@dataclass(frozen=True)
class WrittenTable:
    """With no windows, no table was written."""

    windows: dict[Path, int]
    features: int
    errors: list[InputError]


def write_table(
    study: Study,
    paths: Sequence[Path],
    out: Path,
    options: ReadOptions,
    processes: int | None = None,
    progress: Progress = lambda stage, done, total: None,
) -> WrittenTable:
    """A row per window, in the order of `paths`. A bad file does not stop the others."""
    delimiter = _delimiter_of(out, paths)
    recordings: list[Recording] = []
    layouts: list[Layout] = []
    errors = []
    for path in dict.fromkeys(paths):
        try:
            recording = open_eeg(path, options)
            layouts.append(layout_of(study, recording))
            recordings.append(recording)
        except InputError as error:
            errors.append(error)
    if not recordings:
        return WrittenTable({}, 0, errors)

    shown = tuple(dict.fromkeys(channel for layout in layouts for channel in layout))
    names = Columns(study, shown).names
    if not names:
        raise InputError(
            f"{recordings[0].path}: these sets compare channels, and {shown[0]} is the only one. "
            "Choose a set that works on each channel."
        )
    if not (processes or worth_parallel_work(recordings)):
        processes = 1
    with _scratch_beside(out) as folder:
        parts = {each.path: Path(folder, str(place)) for place, each in enumerate(recordings)}
        jobs = [partial(_write_rows, study, options, shown, delimiter, *p) for p in parts.items()]
        finished = {}
        for place, result in in_parallel(jobs, processes):
            finished[place] = result
            progress("files", len(finished), len(jobs))
        results = {path: finished[place] for place, path in enumerate(parts)}
        errors += [result for result in results.values() if isinstance(result, InputError)]
        windows = {path: result for path, result in results.items() if isinstance(result, int)}
        if windows:
            heading = delimiter.join(["file", "onset", "duration", *names])
            _join(out, heading, [parts[path] for path in windows])
    return WrittenTable(windows, len(names), errors)


def _delimiter_of(out: Path, paths: Sequence[Path]) -> str:
    if out.is_dir() or out.suffix.lower() not in _DELIMITERS:
        raise InputError(f"--out {out}: name a file that ends in .csv or .tsv.")
    if out.exists() and any(path.exists() and path.samefile(out) for path in paths):
        raise InputError(f"--out {out}: it is also a file to read. Give the table another name.")
    return _DELIMITERS[out.suffix.lower()]


def _scratch_beside(out: Path) -> tempfile.TemporaryDirectory[str]:
    """Not the system's, which may be too small for the table."""
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=out.parent)
    except OSError as error:
        raise InputError(
            f"--out {out}: {error.strerror}. Choose a folder you can write to."
        ) from None


def _write_rows(
    study: Study, options: ReadOptions, shown: Layout, delimiter: str, path: Path, part: Path
) -> int | InputError:
    """Opens the recording anew, because an open one cannot be sent to another process."""
    name, windows = _cell(path, delimiter), 0
    try:
        recording = open_recording(path, options_for(path, options))
        columns = Columns(study, layout_of(study, recording), shown)
        numbers = delimiter.join(
            ["%r", repr(study.signal.window_s), *["%.7g"] * len(columns.names)]
        )
        with part.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            for onsets_s, rows in feature_rows(study, recording, columns):
                for onset_s, row in zip(onsets_s.round(6).tolist(), rows, strict=True):
                    cells = (numbers % (onset_s, *row.tolist())).replace("nan", "n/a")
                    file.write(f"{name}{delimiter}{cells}\n")
                windows += len(rows)
    except InputError as error:
        return error
    return windows


def _cell(path: Path, delimiter: str) -> str:
    """A path that no spreadsheet splits or takes for a formula, and that still names the file."""
    name = f"./{path}" if str(path).startswith(_FORMULA_STARTS) else str(path)
    # A semicolon is what separates cells for a spreadsheet in much of Europe.
    quoted = any(mark in name for mark in f'{delimiter};"\r\n')
    return '"{}"'.format(name.replace('"', '""')) if quoted else name


def _join(out: Path, heading: str, parts: Sequence[Path]) -> None:
    with replacing(out) as table:
        table.write(f"{heading}\n".encode())
        for part in parts:
            with part.open("rb") as rows:
                shutil.copyfileobj(rows, table)
            part.unlink()  # so that the disk never holds the whole table twice
