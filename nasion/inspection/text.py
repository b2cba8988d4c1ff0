"""Findings, laid out for a terminal."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from nasion.console import print_table, printable
from nasion.inspection.findings import Findings

_MOST_ROWS = 20


def print_recording(findings: Findings) -> None:
    """A stream has the findings of a recording, but for its length and events."""
    channels = findings["channels"]
    used = sum(channel["used"] for channel in channels)
    facts = [f"{findings['rate_hz']:g} Hz", f"{used} of {_count(len(channels), 'channel')} used"]
    if "duration_s" in findings:
        facts.insert(0, _length(findings["duration_s"]))
    if findings.get("started_at"):
        facts.append(f"began {findings['started_at'][:19]}")
    _say(f"{findings.get('path') or findings['name']}: {', '.join(facts)}")
    _table(
        ["channel", "electrode", "reference", "SD µV", "use"],
        [
            (
                each["label"],
                each["electrode"] or "-",
                each["reference"] or "-",
                "-" if each["sd_uv"] is None else _amplitude(each["sd_uv"]),
                "used" if each["used"] else f"left out: {each['left_out'] or 'unknown'}",
            )
            for each in channels
        ],
        most=None,
    )
    if "events" in findings:
        _print_events(findings["events"])
    if "study" in findings:
        _print_classes(findings["study"])
    if "coverage" in findings:
        print()
        _print_coverage(findings["coverage"])
    unusable = [f"Not usable as it is: {findings['unusable']}"] if findings["unusable"] else []
    _section("Notes", [*unusable, *findings["notes"]])


def print_folder(findings: Findings) -> None:
    recordings, subjects = findings["recordings"], findings["subjects"]
    _say(
        f"{findings['folder']}: {_count(len(subjects), 'subject')}, "
        f"{_count(len(recordings), 'recording')}, {findings['hours']:.2f} hours, "
        f"{len(findings['skipped'])} skipped"
    )
    _table(
        ["subject", "recordings", "hours", ""],
        [
            (s["subject"], s["recordings"], f"{s['hours']:.2f}", "a guess" * s["guessed"])
            for s in subjects
        ],
    )
    for montage in findings["montages"]:
        print(
            f"\nMontage of {_count(montage['recordings'], 'recording')}: "
            f"{_count(len(montage['channels']), 'channel')} at {montage['rate_hz']:g} Hz"
        )
        _say(f"  {_listed(montage['channels'])}")
        if montage["left_out"]:
            _say(f"  Left out: {', '.join(montage['left_out'])}")
        if "coverage" in montage:
            _print_coverage(montage["coverage"], indent="  ")
    _table(
        ["event text", "events", "minutes"],
        [(text, f["events"], f"{f['minutes']:.1f}") for text, f in findings["labels"].items()],
    )
    if "study" in findings:
        _print_classes(findings["study"])
    _print_files(findings["files"])
    _section("Skipped", _by_message((s["path"], s["reason"]) for s in findings["skipped"]))
    own_notes = _by_message((each["path"], note) for each in recordings for note in each["notes"])
    _section("Notes", [*own_notes, *findings["notes"]])


def _print_files(files: Sequence[Findings]) -> None:
    rows = []
    for group in ("used", "irrelevant", "skipped", "unused"):
        kinds = Counter(each["why"] for each in files if each["group"] == group)
        what = "; ".join(f"{why} {count:,}" for why, count in kinds.most_common())
        what = {"skipped": "see Skipped", "unused": "see Notes"}.get(group, what)
        rows += [(group, kinds.total(), what)] * bool(kinds)
    _table(["files", "count", ""], rows)


def _listed(channels: Sequence[str]) -> str:
    """A reference that all the channels share is named once."""
    electrodes, _, references = zip(*(name.partition("-") for name in channels), strict=True)
    if len(channels) > 2 and len(set(references)) == 1 and references[0]:
        return f"{' '.join(electrodes)}, against {references[0]}"
    return " ".join(channels)


def _print_events(events: Sequence[Findings]) -> None:
    if not events:
        print("\nNo events.")
    elif len(events) <= _MOST_ROWS:
        rows = [(f"{e['onset']:.3f}", f"{e['duration']:.3f}", e["label"]) for e in events]
        _table(["onset s", "duration s", "event text"], rows)
    else:
        _table(["event text", "events"], Counter(e["label"] for e in events).most_common())


def _print_classes(study: Findings) -> None:
    _table(
        [f"class in {study['name']}", "minutes", "windows", "recordings"],
        [
            (name, f"{found['minutes']:.1f}", found["windows"], found["recordings"])
            for name, found in study["classes"].items()
        ],
        most=None,
    )
    if study["unmatched"]:
        _say(f"Event texts that give no class: {_counted(study['unmatched'])}")
    if study["lengthless"]:
        _say(
            f"These match a class but have no length: {_counted(study['lengthless'])}. The time "
            "they may cover is left out. Give each a duration, or both a start and an end marker."
        )


def _print_coverage(found: Findings, indent: str = "") -> None:
    wanted = len(found["present"]) + len(found["absent"]) + len(found["estimated"])
    print(f"{indent}Gives {len(found['present'])} of the study's {_count(wanted, 'channel')}.")
    for key, word in [("absent", "Absent"), ("estimated", "Estimated"), ("extra", "Besides")]:
        if found[key]:
            print(f"{indent}{word}: {' '.join(found[key])}")


def _by_message(findings: Iterable[tuple[str, str]]) -> list[str]:
    """One line for each message, however many files it is about."""
    paths: dict[str, list[str]] = defaultdict(list)
    for path, message in findings:
        paths[message].append(path)
    return [
        f"{', '.join(files[:5])}{f' and {len(files) - 5} more' * (len(files) > 5)}: {message}"
        for message, files in paths.items()
    ]


def _table(
    headings: Sequence[str], rows: Sequence[Sequence[object]], *, most: int | None = _MOST_ROWS
) -> None:
    if rows:
        print()
        print_table(headings, rows[:most])
        if most and len(rows) > most:
            print(f"… and {len(rows) - most} more; --json lists them all.")


def _section(title: str, lines: Sequence[str]) -> None:
    if lines:
        print(f"\n{title}")
        for line in lines:
            _say(f"  {line}")


def _say(text: str) -> None:
    print(printable(text).replace("\n", "\n    "))


def _counted(counts: Mapping[str, int]) -> str:
    shown = [f'"{text}" × {count}' for text, count in list(counts.items())[:_MOST_ROWS]]
    return ", ".join(shown) + f" and {len(counts) - _MOST_ROWS} more" * (len(counts) > _MOST_ROWS)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _amplitude(microvolts: float) -> str:
    return f"{microvolts:.1f}" if 1 <= microvolts < 1e6 else f"{microvolts:.2g}"


def _length(seconds: float) -> str:
    return f"{seconds:g} s" if seconds < 3600 else f"{seconds / 3600:.2f} hours"
