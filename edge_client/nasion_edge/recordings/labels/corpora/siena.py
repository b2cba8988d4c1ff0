"""Siena's Seizures-list-PNxx.txt: clock times, typed by hand and not without slips."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from nasion_edge.recordings.labels.names import is_copy_of
from nasion_edge.recordings.labels.source import EnclosingFolders, Labels
from nasion_edge.recordings.labels.times import DAY_S, moment, overlaps, seconds_of_day
from nasion_edge.recordings.recording import Event, Recording
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded, read_text

_FIELD = re.compile(r"(registration |seizure )?(start|end) time ?:?(.*)")
_AGREE_S = 2.0


@dataclass
class _Seizure:
    line: int
    stem: str
    times: dict[str, tuple[int, str]] = field(default_factory=dict)
    """The line and text of "start", "end", "registration start" and "registration end"."""


def is_seizure_list(path: Path) -> bool:
    return bool(re.fullmatch(r"seizures?-list-.*\.txt", path.name.lower()))


def siena_labels(recording: Recording, around: EnclosingFolders) -> list[Labels]:
    found = []
    stem = _stem(recording.path.name)
    for file in around.files_like(is_seizure_list, recording.path.parent):
        patient = _stem(file.stem.split("-", 2)[2])
        is_patients = bool(re.match(rf"{re.escape(patient)}(?!\d)", stem))
        try:
            listed = around.parsed(_seizures, file)
        except InputError:
            if is_patients:
                raise
            continue
        if seizures := [each for each in listed if each.stem == stem]:
            placed = [_event(file, each, recording) for each in seizures]
            notes = dict.fromkeys(note for _, note in placed if note)
            found.append(Labels(file, tuple(event for event, _ in placed), tuple(notes)))
        elif originals := [each for each in listed if is_copy_of(stem, each.stem)]:
            found.append(_in_excerpt(file, originals, recording))
        elif is_patients:
            raise InputError(
                f"{file}: lists no seizure for {recording.path.name}, though every recording of "
                'this kind has one. Check its "File name:" lines.'
            )
    return found


def _stem(name: str) -> str:
    # A letter O is sometimes typed for the zero of "PN06".
    return re.sub(r"^pno", "pn0", folded(name).removesuffix(".edf"))


def _seizures(path: Path) -> list[_Seizure]:
    """A file's name and registration times hold for every seizure until the next name."""
    seizures: list[_Seizure] = []
    stem = ""
    registration: dict[str, tuple[int, str]] = {}
    for number, line in enumerate(map(folded, read_text(path).split("\n")), start=1):
        if named := re.fullmatch(r"file ?name ?: ?(.+)", line):
            stem, registration = _stem(named[1]), {}
            seizures.append(_Seizure(number, stem))
        elif (found := _FIELD.fullmatch(line)) and seizures:
            key, value = found[2], (number, found[3].strip())
            if found[1] == "registration ":
                key = f"registration {key}"
                registration[key] = value
            elif key in seizures[-1].times:
                seizures.append(_Seizure(number, stem, dict(registration)))
            seizures[-1].times[key] = value
        elif re.search(r"\d[.:]\d\d[.:]\d\d", line):
            raise InputError(
                f'{path}, line {number}: cannot tell what time "{line[:60]}" is. Write it like '
                '"Seizure start time: 19.58.36", below a "File name:" line.'
            )
    return seizures


def _clock_s(file: Path, seizure: _Seizure, key: str) -> float:
    line, text = seizure.times.get(key, (seizure.line, ""))
    is_one_time = re.fullmatch(r"\d+[.:]\d+[.:]\d+", text)
    found = moment(text.replace(".", ":")) if is_one_time else None
    if found is None or found.clock_s is None:
        raise InputError(
            f'{file}, line {line}: the {key} time "{text[:60]}" is not one clock time. '
            "Write it like 19.58.36."
        )
    return found.clock_s


def _event(file: Path, seizure: _Seizure, recording: Recording) -> tuple[Event, str | None]:
    began_s, note = _clock_s(file, seizure, "registration start"), None
    header_s = seconds_of_day(recording.started_at) if recording.started_at else 0.0
    if header_s and not _agree(header_s, began_s):  # midnight is an anonymised clock
        ended_s = _clock_s(file, seizure, "registration end")
        disagreement = f"{file.name} and the recording's header give different start times"
        if _agree(began_s + recording.duration_s, ended_s):
            note = f"{disagreement}; the list's fits the recording's length, and is used."
        elif _agree(header_s + recording.duration_s, ended_s):
            began_s, note = header_s, f"{disagreement}; the header's fits the list's end time."
        else:
            raise InputError(
                f"{file}, line {seizure.line}: the registration start time is not the "
                f"recording's, {recording.started_at:%H.%M.%S}. Correct the list."
            )
    return Event(*_span(file, seizure, began_s, recording.duration_s), "seizure"), note


def _span(file: Path, seizure: _Seizure, began_s: float, duration_s: float) -> tuple[float, float]:
    """A seizure's start, in seconds after `began_s`, and its length."""
    start_clock_s = _clock_s(file, seizure, "start")
    start_s = (start_clock_s - began_s) % DAY_S
    length_s = (_clock_s(file, seizure, "end") - start_clock_s) % DAY_S
    where = f"{file}, line {seizure.times['end'][0]}"
    if not 0 < length_s < DAY_S / 2:
        raise InputError(f"{where}: the seizure ends before it starts. Correct the times.")
    if "registration end" in seizure.times:
        listed_s = (_clock_s(file, seizure, "registration end") - began_s) % DAY_S
        if start_s + length_s > max(listed_s, duration_s) + _AGREE_S:
            raise InputError(f"{where}: the seizure ends after its recording. Correct the times.")
    if start_s + DAY_S < duration_s:
        raise InputError(
            f"{where}: the recording passes this time on two days. Use a label table with dates."
        )
    return start_s, length_s


def _in_excerpt(file: Path, seizures: list[_Seizure], recording: Recording) -> Labels:
    """A copy may be any part of the listed recording, so only its own clock can place it."""
    began_s, ended_s = (_clock_s(file, seizures[0], f"registration {e}") for e in ("start", "end"))
    header_s = seconds_of_day(recording.started_at) if recording.started_at else 0.0
    offset_s = (header_s - began_s) % DAY_S
    if not header_s or offset_s > (ended_s - began_s) % DAY_S:
        raise InputError(
            f"{file}: {recording.path.name} seems to be a copy of a listed recording, but its "
            'clock does not fit. Give it a "File name:" entry of its own.'
        )
    events = []
    for seizure in seizures:
        start_s, length_s = _span(file, seizure, began_s, recording.duration_s)
        if overlaps((start_s - offset_s, start_s - offset_s + length_s), recording.duration_s):
            events.append(Event(start_s - offset_s, length_s, "seizure"))
    note = (
        f"Taken for a part of {seizures[0].stem.upper()} in {file.name}. By its clock it holds "
        f"{len(events)} of the {len(seizures)} listed seizures."
    )
    return Labels(file, tuple(events), (note,))


def _agree(first_s: float, second_s: float) -> bool:
    return (first_s - second_s + _AGREE_S) % DAY_S <= 2 * _AGREE_S
