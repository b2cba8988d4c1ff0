"""The pre-flight check of a site's data folder."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from nasion.inspection.findings import (
    Findings,
    class_findings,
    coverage_findings,
    unfit_notes,
    unused_map_notes,
)
from nasion_edge.recordings.archive.folder import Archive, Entry, scan_folder
from nasion_edge.recordings.classes import is_marked_free
from nasion_edge.recordings.labels.markers import occurrences
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.recording import Recording
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import default_cache
from nasion_protos.study.schema import Study


def inspect_folder(
    folder: Path,
    options: ReadOptions,
    study: Study | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Findings:
    archive = scan_folder(folder, options, cache=_writable_cache(), progress=progress)
    if not archive.entries and not archive.skipped:
        raise InputError(
            "\n".join(
                [
                    f"{folder}: holds no recording. Give the folder that has the EEG files.",
                    *archive.notes,
                ]
            )
        )
    recordings = [entry.recording for entry in archive.entries]
    unfit = {r.path: unfit_notes(study, r.channels, r.rate_hz) if study else [] for r in recordings}
    findings: Findings = {
        "folder": str(archive.folder),
        "hours": _hours(recordings),
        "subjects": _subjects(archive.entries),
        "recordings": [
            {
                "path": entry.recording.path.relative_to(archive.folder).as_posix(),
                "subject": entry.subject,
                "duration_s": entry.recording.duration_s,
                "events": len(entry.recording.events),
                "notes": [*entry.recording.notes, *unfit[entry.recording.path]],
            }
            for entry in archive.entries
        ],
        "montages": _montages(recordings, study),
        "labels": _labels(recordings),
        "skipped": [
            {"path": each.path.relative_to(archive.folder).as_posix(), "reason": each.reason}
            for each in archive.skipped
        ],
        "files": [
            {"path": each.path.relative_to(folder).as_posix(), "group": each.group, "why": each.why}
            for each in archive.inventory
        ],
    }
    if study:
        fit = [recording for recording in recordings if not unfit[recording.path]]
        findings["study"] = {"name": study.name, **class_findings(study, fit)}
    return findings | {"notes": [*archive.notes, *_advice(archive, findings, study)]}


def _writable_cache() -> Path | None:
    cache = default_cache()
    nearest = next(folder for folder in (cache, *cache.absolute().parents) if folder.exists())
    return cache if nearest.is_dir() and os.access(nearest, os.W_OK) else None


def _hours(recordings: Sequence[Recording]) -> float:
    return round(sum(recording.duration_s for recording in recordings) / 3600, 6)


def _subjects(entries: Sequence[Entry]) -> list[Findings]:
    by_subject: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_subject[entry.subject].append(entry)
    return [
        {
            "subject": subject,
            "guessed": any(entry.subject_guessed for entry in own),
            "recordings": len(own),
            "hours": _hours([entry.recording for entry in own]),
        }
        for subject, own in by_subject.items()
    ]


def _montages(recordings: Sequence[Recording], study: Study | None) -> list[Findings]:
    """Recordings with the same rate and the same channels in any order, commonest first."""
    groups: dict[object, list[Recording]] = defaultdict(list)
    for recording in recordings:
        groups[recording.rate_hz, frozenset(_names(recording))].append(recording)
    montages = []
    for group in sorted(groups.values(), key=len, reverse=True):
        left_out = (c.label for recording in group for c in recording.channels if not c.used)
        montage: Findings = {
            "rate_hz": group[0].rate_hz,
            "channels": _names(group[0]),
            "left_out": list(dict.fromkeys(left_out)),
            "recordings": len(group),
            "hours": _hours(group),
        }
        if study:
            montage["coverage"] = coverage_findings(study, group[0].channels)
        montages.append(montage)
    return montages


def _names(recording: Recording) -> list[str]:
    return ["-".join(filter(None, [c.electrode, c.reference])) for c in recording.used_channels]


def _labels(recordings: Sequence[Recording]) -> Findings:
    """For each event text, its count and its minutes inside the recordings."""
    counts: Counter[str] = Counter()
    seconds: dict[str, float] = defaultdict(float)
    for recording in recordings:
        for each in occurrences(recording.events):
            counts[each.label] += 1
            inside_s = min(each.end_s, recording.duration_s) - max(each.start_s, 0)
            seconds[each.label] += max(0.0, inside_s)
    return {
        label: {"events": count, "minutes": round(seconds[label] / 60, 3)}
        for label, count in counts.most_common()
    }


def _advice(archive: Archive, findings: Findings, study: Study | None) -> list[str]:
    if not archive.entries:
        return []
    channels = (channel for entry in archive.entries for channel in entry.recording.channels)
    advice = unused_map_notes(archive.options.channels, channels)
    for doubt, count in Counter(entry.doubt for entry in archive.entries if entry.doubt).items():
        advice.append(f"Recordings whose subject is a guess: {count}. {doubt}.")
    unmarked = [entry.recording for entry in archive.entries if not is_marked_free(entry.recording)]
    if not findings["labels"] and unmarked:
        advice.append(
            "No recording has labels. Add labels.csv, with the columns file, start, end and label."
        )
    elif bare := sum(not recording.events for recording in unmarked):
        advice.append(f"Recordings without any event, which count as unlabelled time: {bare}.")
    classes = findings.get("study", {}).get("classes", {})
    empty = [name for name, found in classes.items() if not found["windows"]]
    if study and study.events and empty == [study.events.label] and not unmarked:
        advice.append(
            f"Every recording is marked as free of {empty[0]}. Such a site can take part."
        )
    elif empty:
        advice.append(
            f"No window is {' or '.join(empty)}. Add such recordings or labels, or put your own "
            "event texts under [labels] in the study."
        )
    return advice
