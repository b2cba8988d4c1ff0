"""CHB-MIT's chbNN-summary.txt: each file's seizures, in seconds from its start."""

import re
from dataclasses import replace
from pathlib import Path

from nasion_edge.recordings.labels.names import is_copy_of
from nasion_edge.recordings.labels.source import EnclosingFolders, Labels
from nasion_edge.recordings.recording import Event, Recording
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded, read_text

_EDGE = re.compile(r"seizure ?\d* ?(start|end) time ?: ?(\d{1,9}(?:\.\d+)?) ?(?:s|secs?|seconds)?")
_COUNT = re.compile(r"number of seizures in file ?: ?(\d{1,6})")

Lines = list[tuple[int, str]]


def is_summary(path: Path) -> bool:
    return bool(re.fullmatch(r"(.*[-_ ])?summary\.txt", path.name.lower()))


def chbmit_labels(recording: Recording, around: EnclosingFolders) -> list[Labels]:
    found = []
    stem = folded(recording.path.stem)
    for file in around.files_like(is_summary, recording.path.parent):
        try:
            sections = around.parsed(_sections, file)
        except InputError:
            if file.name.lower().startswith("chb"):
                raise
            continue  # somebody's notes
        if lines := sections.get(stem):
            found.append(Labels(file, _seizures(file, lines)))
        elif any(is_copy_of(stem, name) and _seizures(file, sections[name]) for name in sections):
            raise InputError(
                f"{file}: {recording.path.name} seems to be a copy of a recording that has "
                'seizures. Give it the name that is listed, or a "File Name:" entry of its own.'
            )
        elif sections and stem.startswith(folded(file.stem).removesuffix("summary")[:-1]):
            # The summary of one patient lists only the files that have seizures.
            found.append(Labels(file, (), (f"{file.name} does not list this recording.",)))
    marks = around.beside(recording.path, f"{recording.path.name}.seizures")
    if marks and not any(each.events for each in found):
        found.append(Labels(marks, (), unread=True))
    elif marks:
        found[0] = replace(found[0], repeated_in=(marks,))
    return found


def _sections(path: Path) -> dict[str, Lines]:
    """For each recording's stem, the line that names it and those below about seizures."""
    sections: dict[str, Lines] = {}
    lines: Lines = []
    for number, line in enumerate(map(folded, read_text(path).split("\n")), start=1):
        if named := re.fullmatch(r"file ?name ?: ?(.+?)(\.edf)?", line):
            lines = sections.setdefault(named[1], [])
            lines.append((number, ""))
        elif line.startswith(("seizure", "number of")):
            lines.append((number, line))
    if not sections and path.name.lower().startswith("chb"):
        raise InputError(f'{path}: has no "File Name:" line. Fetch the summary again.')
    return sections


def _seizures(path: Path, lines: Lines) -> tuple[Event, ...]:
    stated: list[int] = []
    edges: list[float] = []
    for number, line in lines:
        if count := _COUNT.fullmatch(line):
            stated.append(int(count[1]))
        elif (edge := _EDGE.fullmatch(line)) and edge[1] == ("start", "end")[len(edges) % 2]:
            edges.append(float(edge[2]))
            if edge[1] == "end" and edges[-1] <= edges[-2]:
                raise InputError(
                    f"{path}, line {number}: the seizure ends before it starts. Correct the times."
                )
        elif line:
            raise InputError(
                f'{path}, line {number}: "{line[:60]}" is not the next start or end. '
                'Write it like "Seizure Start Time: 417 seconds".'
            )
    if not stated or 2 * sum(stated) != len(edges):
        raise InputError(
            f'{path}, line {lines[0][0]}: the times below do not agree with "Number of Seizures '
            'in File". Complete the entry.'
        )
    return tuple(Event(a, b - a, "seizure") for a, b in zip(edges[::2], edges[1::2], strict=True))
