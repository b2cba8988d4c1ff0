"""What each column of a typed label table holds, judged by its heading."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nasion_edge.recordings.tables import Table
from nasion_protos.base.errors import InputError

# For each role, its headings from the most telling to the least.
_HEADINGS = {
    "file": (
        *("file", "filename", "recording", "record", "edf", "path", "filepath"),
        *("datei", "dateiname", "fichier", "archivo", "fichero", "arquivo", "bestand", "aufnahme"),
    ),
    "subject": (
        *("subject", "participant", "patient", "sub", "person", "case"),
        *("paciente", "paziente", "proband", "sujet"),
    ),
    "label": (
        *("label", "class", "eventtype", "trialtype", "event", "annotation", "diagnosis"),
        *("group", "condition", "stage", "description", "type", "text", "marker", "sleepstage"),
        *("ereignis", "evenement", "evento", "etiquette", "etiqueta", "stadium", "stade"),
        *("bezeichnung", "typ", "tipo"),
    ),
    "start": (
        *("start", "onset", "begin", "beginning", "from"),
        *("beginn", "anfang", "von", "debut", "inicio", "comienzo", "inizio"),
    ),
    "end": (
        *("end", "stop", "offset", "finish", "to", "until"),
        *("ende", "bis", "fin", "fine", "fim", "einde", "eind"),
    ),
    "duration": (
        *("duration", "length", "dur"),
        *("dauer", "duree", "duracion", "durata", "duracao", "duur"),
    ),
    "date": ("date", "day", "datum", "fecha"),
    "epoch": ("epoch", "epoche", "epoque"),
}
_SEIZURE = re.compile(r"seizure|anf(a|ae)ll|crises?|crisis?|aanval")
_OF_A_SPAN = ("start", "end", "duration", "label")
DESCRIPTIVE = {"type", "description", "text", "diagnosis", "group", "typ", "tipo"}
"""Headings of labels that may as well describe a recording, or the kind of a seizure."""
_NUMBERED = re.compile(r"(?<!\d)(\d{1,2})(?:st|nd|rd|th)?(?!\d)")
SECONDS_IN = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 0.001),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
}
_NAME_WORDS = re.compile(r"_(name|id|code|no|number)$|^(eeg|edf)_(?=file)")
_TIME_WORDS = {
    *("time", "seizure", "sz", "event", "of", "in", "clock", "elapsed", "hh", "mm", "ss"),
    *("zeit", "sek", "anfall", "anfalls", "heure", "hora", "crise", "crisis", "crisi", "aanval"),
    *("de", "la", "del", "della", "tijd"),
}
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
    epoch: str | None = None
    """Numbers the rows of a table that has no times."""
    implied_label: str | None = None
    """What every row is, in a table of seizures that needs no label column."""
    further: tuple["Columns", ...] = ()
    """For a row's other events: "start 2" and "end 2", and so on."""

    @property
    def headings(self) -> set[str]:
        own = (getattr(self, role) for role in _HEADINGS)
        return {*filter(None, own), *(name for each in self.further for name in each.headings)}


def role_of(heading: str) -> tuple[str, int] | None:
    """A heading's role, and its rank among the headings for that role."""
    plain = _plain(heading)
    found = _role(_NUMBERED.sub("_", plain).strip("_"))
    return found if found and (found[0] in _OF_A_SPAN or not _NUMBERED.search(plain)) else None


def _plain(heading: str) -> str:
    letters = unicodedata.normalize("NFD", heading[:200])
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _role(heading: str) -> tuple[str, int] | None:
    apart = re.sub(r"(?<=[a-z])(time|zeit|tijd)(?=_|$)", r"_\1", heading)
    words = re.sub(r"^(anfalls?|seizure)(?=[a-z]{3})", r"\1_", apart).split("_")
    core = "".join(word for word in words if word not in {*_TIME_WORDS, *SECONDS_IN, *_SAMPLES})
    name = _NAME_WORDS.sub("", heading).replace("_", "")
    for role, headings in _HEADINGS.items():
        word = core if role in {"start", "end", "duration"} else name
        for form in (word, word.removesuffix("s")):
            if form in headings:
                return role, headings.index(form)
    if core in {"", "stamp"} and {"time", "timestamp", "zeit", "heure"} & {heading, *words}:
        return "start", len(_HEADINGS["start"])
    return None


def columns_of(table: Table) -> Columns:
    numbered: dict[int, list[str]] = {}
    for heading in filter(role_of, table.columns):
        number = _NUMBERED.search(heading)
        numbered.setdefault(int(number[1]) if number else -1, []).append(heading)
    if not numbered:
        raise NotLabelsError(
            f"{table.path}: no row has the headings of a label table. Head its columns file, "
            "start, end and label, or rename the file if it holds no labels."
        )
    chosen = _chosen(table, numbered.pop(-1, []))
    further = [_chosen(table, numbered[number]) for number in sorted(numbered)]
    further = [each for each in further if "start" in each]
    shared_label = chosen.get("label")
    if further and "start" not in chosen:
        chosen |= further.pop(0)
    if "start" in chosen:
        chosen.pop("epoch", None)

    about = _plain("_".join([table.path.stem.lower(), chosen.get("start", "")]))
    is_of_seizures = _SEIZURE.search(about) or chosen.get("start", "").startswith("sz")
    implied = "seizure" if is_of_seizures and "start" in chosen else None
    if implied and chosen.get("label") in DESCRIPTIVE:
        del chosen["label"]  # it tells what kind of seizure, and the row is one all the same
        shared_label = None
    if "label" not in chosen and not implied:
        raise _missing(table, "label")
    if "start" not in chosen and {"end", "duration"} & set(chosen):
        raise _missing(table, "start")
    # A table of diagnoses is full of other numbers, such as age and scores.
    if not {"start", "epoch"} & set(chosen) and chosen["label"] not in {"diagnosis", "group"}:
        _refuse_unknown_times(table)
    first = _columns(chosen, None if "label" in chosen else implied)
    others = (_columns(each, first.implied_label) for each in further)
    return replace(
        first,
        further=tuple(
            replace(each, label=each.label or shared_label or first.label, date=first.date)
            for each in others
        ),
    )


def _chosen(table: Table, headings: Sequence[str]) -> dict[str, str]:
    ranked: dict[str, list[tuple[int, str]]] = {}
    for heading in headings:
        if found := role_of(heading):
            ranked.setdefault(found[0], []).append((found[1], heading))
    chosen: dict[str, str] = {}
    for role, candidates in ranked.items():
        (rank, best), *others = sorted(candidates)
        if others and others[0][0] == rank:
            raise InputError(
                f'{table.path}: "{best}" and "{others[0][1]}" could both be the {role}. Rename one.'
            )
        chosen[role] = best
    return chosen


def _columns(chosen: dict[str, str], implied_label: str | None) -> Columns:
    return Columns(**chosen, implied_label=implied_label, further=())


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
        if (
            numeric
            and (not role_of(heading) or _NUMBERED.search(heading))
            and heading not in {"age", "id", "no", "number"}
        ):
            raise InputError(
                f'{table.path}: no start column, and "{heading}" may hold times. If it does, head '
                "it start, end or duration. To label whole recordings, remove it."
            )


def _missing(table: Table, role: str) -> InputError:
    return InputError(
        f"{table.path}: no {role} column among {', '.join(table.columns)[:200]}. "
        f'Head one "{role}", or rename the file if it holds no labels.'
    )
