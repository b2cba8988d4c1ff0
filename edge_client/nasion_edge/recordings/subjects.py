"""Whose recording a file is."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import PurePath

from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

UNNAMED = "unnamed-"
"""How the folder of a stay at the bedside begins. Two of them may be one person."""

_BIDS_LABEL = re.compile(r"(?:^|[/_])sub-([^\W_]+)(?=[/_.]|$)", re.IGNORECASE)
_TUH_NAME = re.compile(r"([a-z]{8}|\d{8})_s\d{2,3}_[ta]\d{2,3}(?!\d)")
_GROUP_WORD = (
    r"train(ing)?|dev|eval(uation)?|test(ing)?|val(id|idation)?|holdout|set|split|fold|"
    r"patients|patienten|pacientes|pazienti|subjects|participants|cases|controls|kontrollen|"
    r"controles|controlli|t[ée]moins|healthy|gesunde?|(ab)?normal|epilep(sy|sie|sia|tics?)|seizures?|"
    r"(inter|pre|post)?ictal|adults|children|neonates|no|non|with|without|group|cohort|"
    r"edfs?|bdf|polysomnography|eeg|eegs|raw|data|dataset|recordings|files|archive|exports?"
)
_GROUP = re.compile(
    rf"(\d\d_)?({_GROUP_WORD})([ _-]*({_GROUP_WORD}))*|control|hc|v\d+(\.\d+)+|\d\d_tcp_\w+"
)
_OCCASION = re.compile(
    r"(ses|sess|session|sitzung|visit|visite|day|tag|jour|d[ií]a|night|nacht|nuit|noche|week|"
    r"month|run|trial|block|task|rec|recording|study|exam|admission|stay|part|baseline|"
    r"follow.?up|pre|post|before|after|rest|sleep|wake|awake|morning|evening)s?([\W_\d].*)?|"
    r"[vt]\d\d?|s\d\d\d?_\d{4}.*|(19|20)\d\d([-_.]?\d\d){0,2}([ t_-][\d_.-]+)?|"
    r"\d\d[-_.]\d\d[-_.](19|20)?\d\d"
)
_PERSON = re.compile(
    r"(?:p|pt|pn|pat|patient|s|subj|subject|case|participant|id|chb)[ _-]?0*(\d+)(?!\d)"
)
_TO_CONFIRM = (
    "Under [recordings] in nasion.toml, set subject_pattern = '{first}' if that folder is the "
    "person, or '{other}' if {other_is}"
)
_NO_FOLDER = (
    "Give each subject a folder of its name; or under [recordings] in nasion.toml set "
    "subject_pattern, or file_is_subject = true if each such file is another person"
)
_NO_NAME = "It is a stay without a name. Move its files to the folder of that person"


@dataclass(frozen=True)
class Subject:
    name: str
    doubt: str = ""
    """If the name is only a guess: how to settle it."""


class Subjects:
    """Of the recordings of one data folder, by their paths below it."""

    def __init__(
        self, paths: Iterable[PurePath], pattern: str | None = None, file_is_subject: bool = False
    ) -> None:
        self._pattern, self._file_is_subject = pattern, file_is_subject
        self._below: dict[str, list[tuple[int, PurePath]]] = defaultdict(list)
        self._doubts: dict[str, str] = {}
        for path in paths:
            if (depth := _depth_of_person(path)) < len(path.parts) - 1:
                self._below[path.parts[depth]].append((depth, path))

    def of(self, path: PurePath) -> Subject:
        subject = self._named(path)
        is_stay = any(part.startswith(UNNAMED) for part in path.parts[:-1])
        return Subject(subject.name, _NO_NAME) if is_stay else subject

    def _named(self, path: PurePath) -> Subject:
        text = path.as_posix()
        if self._pattern is not None:
            found = re.search(self._pattern, text)
            if not found or not found[1]:
                raise InputError(
                    f"{text}: subject_pattern '{self._pattern}' finds no subject in this path. "
                    "Correct the pattern, or rename the file."
                )
            return Subject(found[1])
        if found := _BIDS_LABEL.search(path.name) or _BIDS_LABEL.search(text):
            return Subject(found[1])
        if found := _TUH_NAME.match(path.name):
            return Subject(found[1])
        if (depth := _depth_of_person(path)) == len(path.parts) - 1:
            # patients/01.edf and controls/01.edf are two people.
            name = path.with_name(path.stem).as_posix()
            return Subject(name, "" if self._file_is_subject else _NO_FOLDER)
        name = path.parts[depth]
        if name not in self._doubts:
            self._doubts[name] = _doubt(name, self._below[name])
        return Subject(name, self._doubts[name])


def _depth_of_person(path: PurePath) -> int:
    """How many folders at the top sort people into groups, as train and controls do."""
    folders = path.parts[:-1]
    others = (at for at, name in enumerate(folders) if not _GROUP.fullmatch(folded(name)))
    return next(others, len(folders))


def _doubt(name: str, below: list[tuple[int, PurePath]]) -> str:
    """Whether something else than this folder could be the person."""
    depth = below[0][0] if below else 0
    above = "^" + "[^/]+/" * depth
    inner = {folded(part) for at, path in below for part in path.parts[at + 1 : -1]}
    inner = {part for part in inner if not (_OCCASION.fullmatch(part) or _GROUP.fullmatch(part))}
    stems = (_PERSON.match(folded(path.stem)) for _, path in below)
    if len({path.parts[:at] for at, path in below}) > 1:
        other, other_is = f"^({above[1:]}[^/]+)/", "its namesake in another group is someone else"
    elif _PERSON.match(folded(name)):
        return ""
    elif _is_occasion(name) and depth:
        other, other_is = f"^{'[^/]+/' * (depth - 1)}([^/]+)/", "the folder above it is"
    elif inner:
        other, other_is = f"{above}[^/]+/([^/]+)/", "the folders in it are"
    elif len({found[1] for found in stems if found}) > 1 or _is_occasion(name):
        other, other_is = "([^/_.]+)[^/]*$", "each file's name begins with its person"
    else:
        return ""
    return _TO_CONFIRM.format(first=f"{above}([^/]+)/", other=other, other_is=other_is)


def _is_occasion(name: str) -> bool:
    """2019 may be a year, but is as likely one of a series of patient numbers."""
    return bool(_OCCASION.fullmatch(folded(name))) and not name.isdecimal()
