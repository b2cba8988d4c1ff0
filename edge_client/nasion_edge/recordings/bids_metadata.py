"""What a BIDS tree says of a recording in channels.tsv and eeg.json."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from nasion_edge.channels.units import is_unstated, microvolts_per
from nasion_edge.recordings.formats.source import Source, Trace
from nasion_edge.recordings.formats.timeline import RATE_TOLERANCE, stretches_from
from nasion_edge.recordings.tables import Row, Table, read_table
from nasion_edge.recordings.walk import names_in
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded, read_text

_HEADINGS = frozenset({"name", "type", "units", "status", "reference"})
_BIDS_FOLDER = re.compile(r"eeg|(sub|ses)-.+", re.IGNORECASE)
_TYPES = re.compile(
    "eeg|e[ck]g|[hv]?eog|emg|trig|stim|misc|ref|resp|gsr|temp|ppg|audio|eyegaze|pupil|sysclock|"
    "seeg|ecog|dbs|other|bio|pd|adc|dac|hlu|fiterr|meg.*"
)


def with_bids_metadata(path: Path, source: Source) -> Source:
    descriptions, tables = _sidecars(path, "eeg.json"), _sidecars(path, "channels.tsv")
    if descriptions:
        source = _described(source, descriptions)
    if tables:
        source = _with_channel_table(
            source, read_table(tables[-1], recognise=_HEADINGS.__contains__)
        )
    return replace(source, files=(*source.files, *descriptions, *tables[-1:]))


def _sidecars(path: Path, ending: str) -> list[Path]:
    """Those that apply by BIDS's rule of inheritance, from the most general to the nearest."""
    own = set(folded(path.name).rpartition(".")[0].split("_"))
    folders = [path.absolute().parent]
    in_bids = any(part.startswith("sub-") for part in own)
    while in_bids and _BIDS_FOLDER.fullmatch(folders[-1].name):
        folders.append(folders[-1].parent)
    found = []
    for folder in reversed(folders):
        fitting = []
        for lower, names in names_in(folder, ending).items():
            *entities, last = lower.split("_")
            # Outside BIDS names, a sidecar must bear the recording's whole name.
            applies = set(entities) <= own if in_bids else set(entities) == own - {"eeg"}
            if last == ending and applies:
                fitting += [(len(entities), folder / name) for name in names]
        found += [file for _, file in sorted(fitting)]
    return found


def _described(source: Source, files: list[Path]) -> Source:
    about = {key.casefold(): value for file in files for key, value in _json(file).items()}
    rates_hz = {trace.per_frame * source.frame_rate_hz for trace in source.traces}
    stated_hz = about.get("samplingfrequency")
    if isinstance(stated_hz, int | float) and all(
        abs(stated_hz / rate_hz - 1) > RATE_TOLERANCE for rate_hz in rates_hz
    ):
        note = f"{files[-1].name} states {stated_hz:g} Hz. The recording's own rate is used."
        source = replace(source, notes=(*source.notes, note))
    if isinstance(reference := about.get("eegreference"), str):
        traces = (replace(each, reference=each.reference or reference) for each in source.traces)
        source = replace(source, traces=tuple(traces))
    epoch_s = about.get("epochlength")
    if about.get("recordingtype") == "epoched" and isinstance(epoch_s, int | float):
        frames, length = source.stretches[-1].stop, epoch_s * source.frame_rate_hz
        if len(source.stretches) == 1 and 1 <= length < frames and abs(length % 1 - 0.5) > 0.499:
            cuts = dict.fromkeys(range(0, frames, round(length)))
            source = replace(source, stretches=stretches_from(frames, source.frame_rate_hz, cuts))
    return source


def _json(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(file))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file}, line {error.lineno}: not valid JSON ({error.msg}). Correct it."
        ) from None
    if not isinstance(content, dict):
        raise InputError(f'{file}: not a JSON object, like {{"EEGReference": "Cz"}}. Correct it.')
    return content


def _with_channel_table(source: Source, table: Table) -> Source:
    if "name" not in table.columns:
        raise InputError(f"{table.path}: it has no column headed name. Correct its first row.")
    rows: dict[str, list[Row]] = {}
    for row in table.rows:
        rows.setdefault(folded(row.cells.get("name", "")), []).append(row)
    traces, notes = [], list(source.notes)
    for trace in source.traces:
        label = folded(trace.label)
        # MNE-BIDS lists a repeated label as T8-P8-0 and T8-P8-1, and may drop an "EEG " before it.
        names = (label, f"{label}-0", f"{label}-1", label.partition(" ")[2])
        listed = next((rows[name] for name in names if name and rows.get(name)), None)
        traces.append(_as_listed(trace, table, listed.pop(0), notes) if listed else trace)
    strays = [row for unmatched in rows.values() for row in unmatched]
    if bad := [row for row in strays if folded(row.get("status")) == "bad"]:
        raise InputError(
            f'{table.where(bad[0])}: "{bad[0].get("name")}" is marked bad, but the recording has '
            "no such channel. Give it the label that the recording uses."
        )
    if strays:
        names_text = ", ".join(row.get("name") for row in strays[:4]) + " …" * (len(strays) > 4)
        notes.append(f"{table.path.name} lists channels that the recording lacks: {names_text}.")
    return replace(source, traces=tuple(traces), notes=tuple(dict.fromkeys(notes)))


def _as_listed(trace: Trace, table: Table, row: Row, notes: list[str]) -> Trace:
    status, kind, unit = folded(row.get("status")), row.get("type"), row.get("units")
    if status not in ("", "good", "bad"):
        raise InputError(f'{table.where(row)}: the status "{status}" is unknown. Put good or bad.')
    if kind and not _TYPES.fullmatch(folded(kind)):
        raise InputError(
            f'{table.where(row)}: the type "{kind}" is unknown. Put EEG, EOG, ECG, EMG or MISC.'
        )
    stated = microvolts_per(unit), microvolts_per(trace.unit)
    if all(stated) and stated[0] != stated[1] and folded(kind) == "eeg":
        notes.append(f"{table.path.name} states {unit}. The recording's own {trace.unit} is used.")
    return replace(
        trace,
        kind=kind or trace.kind,
        unit=unit if is_unstated(trace.unit) else trace.unit,
        fault="marked bad in channels.tsv" if status == "bad" else trace.fault,
        reference=row.get("reference") or trace.reference,
    )
