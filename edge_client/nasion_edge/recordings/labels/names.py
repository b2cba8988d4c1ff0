"""Matching the names that people type to the files that exist."""

import difflib
import re
from collections.abc import Iterable
from pathlib import Path

from nasion_protos.base.text import folded

_LABEL_WORD = re.compile(
    r"(?:^|[\W_]+)(?:seizures?[ _-]?(?:list|times|log)|labels?|annotations?|seizures|events)"
    r"(?:[\W_]+|$)"
)
TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods"}


def is_named_like_labels(path: Path) -> bool:
    stem = folded(path.stem)
    return (
        path.suffix.lower() in TABLE_SUFFIXES
        and bool(_LABEL_WORD.search(stem))
        and not re.search("channel|electrode|montage", stem)
    )


def owner_named_in(label_file: Path) -> str:
    """What is left of a name without the word for labels: night_labels.csv gives "night"."""
    stem = folded(label_file.stem)
    words = list(_LABEL_WORD.finditer(stem))
    if words:
        stem = f"{stem[: words[-1].start()]}_{stem[words[-1].end() :]}".strip("_")
    return name_key(re.sub(r"\.(edf|bdf|csv)$", "", stem))


def name_key(name: str) -> str:
    """A recording's stem or a subject's name, without what people leave off or spreadsheets eat."""
    key = re.sub(r"_(i?eeg|raw)$", "", folded(name)).removeprefix("sub-")
    return (key.lstrip("0") or "0") if key.isdecimal() else key


def is_copy_of(name: str, original: str) -> bool:
    """Whether a name is another with a word added: "night1_filtered", but not "night10"."""
    return name.startswith(original) and bool(re.match(r"[ _.(-]+[^\W\d_]", name[len(original) :]))


def slip_for(name: str, known: Iterable[str]) -> str | None:
    """The known name that this one misspells. One with other numbers is another recording."""
    numbers = _numbers(name)
    alike = [other for other in known if _numbers(other) == numbers]
    return next(iter(difflib.get_close_matches(name, alike, n=1, cutoff=0.75)), None)


def _numbers(name: str) -> list[str]:
    return [digits.lstrip("0") for digits in re.findall(r"\d+", name)]
