"""What each column of a typed label table holds, judged by its heading."""

import re
from dataclasses import dataclass

from nasion_edge.recordings.tables import Table
from nasion_protos.base.errors import InputError

# For each role, its headings from the most telling to the least.
_HEADINGS = {
    "file": ("file", "filename", "recording", "record", "edf", "path", "filepath"),
    "subject": ("subject", "participant", "patient", "sub", "person", "case"),
    "label": (
        *("label", "class", "eventtype", "trialtype", "event", "annotation", "diagnosis"),
        *("group", "condition", "stage", "description", "type", "text", "marker"),
    ),
    "start": ("start", "onset", "begin", "beginning", "from"),
    "end": ("end", "stop", "offset", "finish", "to", "until"),
    "duration": ("duration", "length", "dur"),
    "date": ("date", "day"),
}
SECONDS_IN = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 0.001),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
}
_NAME_WORDS = re.compile(r"_(name|id|code|no|number)$|^(eeg|edf)_(?=file)")
_TIME_WORDS = {"time", "seizure", "sz", "event", "of", "in", "clock", "elapsed", "hh", "mm", "ss"}
_SAMPLES = {"sample", "samples"}


class NotLabelsError(InputError):
    """A table that is named like labels has nothing to do with these recordings."""


@dataclass(frozen=True)
class Columns:
    file: str | None = None
    subject: str | None = None
    label: str | None = None
    start: str | None = None
    end: str | None = None
    duration: str | None = None
    date: str | None = None
    implied_label: str | None = None
    """What every row is, in a table of seizures that needs no label column."""


def role_of(heading: str) -> tuple[str, int] | None:
    """A heading's role, and its rank among the headings for that role."""
    words = re.sub(r"(?<=[a-z])(time)(?=_|$)", r"_\1", heading).split("_")
    core = "".join(word for word in words if word not in {*_TIME_WORDS, *SECONDS_IN, *_SAMPLES})
    name = _NAME_WORDS.sub("", heading).replace("_", "")
    for role, headings in _HEADINGS.items():
        word = core if role in {"start", "end", "duration"} else name
        for form in (word, word.removesuffix("s")):
            if form in headings:
                return role, headings.index(form)
    if core in {"", "stamp"} and {"time", "timestamp"} & {heading, *words}:
        return "start", len(_HEADINGS["start"])
    return None


def columns_of(table: Table) -> Columns:
    ranked: dict[str, list[tuple[int, str]]] = {}
    for heading in table.columns:
        if found := role_of(heading):
            ranked.setdefault(found[0], []).append((found[1], heading))
    if not ranked:
        raise NotLabelsError(
            f"{table.path}: no row has the headings of a label table. Head its columns file, "
            "start, end and label, or rename the file if it holds no labels."
        )
    chosen: dict[str, str] = {}
    for role, candidates in ranked.items():
        (rank, best), *others = sorted(candidates)
        if others and others[0][0] == rank:
            raise InputError(
                f'{table.path}: "{best}" and "{others[0][1]}" could both be the {role}. Rename one.'
            )
        chosen[role] = best

    about = "_".join([table.path.stem.lower(), chosen.get("start", "")])
    implied = "seizure" if "seizure" in about and "start" in chosen else None
    if implied and chosen.get("label") in {"type", "description", "text", "diagnosis", "group"}:
        del chosen["label"]  # it tells what kind of seizure, and the row is one all the same
    if "label" not in chosen and not implied:
        raise _missing(table, "label")
    if "start" not in chosen and {"end", "duration"} & set(chosen):
        raise _missing(table, "start")
    # A table of diagnoses is full of other numbers, such as age and scores.
    if "start" not in chosen and chosen["label"] not in {"diagnosis", "group"}:
        _refuse_unknown_times(table)
    return Columns(**chosen, implied_label=None if "label" in chosen else implied)


def unit_s(heading: str, rate_hz: float) -> float | None:
    """The seconds in one unit of a column, if its heading names a unit."""
    words = heading.split("_")
    if _SAMPLES.intersection(words):
        return 1 / rate_hz
    units = [SECONDS_IN[word] for word in words if word in SECONDS_IN]
    return units[0] if len(units) == 1 else None


def _refuse_unknown_times(table: Table) -> None:
    """Times under a heading that we do not know must not make a label cover a whole recording."""
    for heading in table.columns:
        cells = [text for row in table.rows if (text := row.get(heading))]
        numeric = cells and all(re.fullmatch(r"\d[\d.,: ]*", text) for text in cells)
        if numeric and not role_of(heading) and heading not in {"age", "id", "no", "number"}:
            raise InputError(
                f'{table.path}: no start column, and "{heading}" may hold times. If it does, head '
                "it start, end or duration. To label whole recordings, remove it."
            )


def _missing(table: Table, role: str) -> InputError:
    return InputError(
        f"{table.path}: no {role} column among {', '.join(table.columns)[:200]}. "
        f'Head one "{role}", or rename the file if it holds no labels.'
    )
