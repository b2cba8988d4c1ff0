"""Whose recording a file is."""

import re
from pathlib import PurePath

from nasion_protos.base.errors import InputError

UNNAMED = "unnamed-"
"""How the folder of a stay at the bedside begins. Two of them may be one person."""

_BIDS_LABEL = re.compile(r"(?:^|[/_])sub-([^\W_]+)(?=[/_.]|$)", re.IGNORECASE)


def subject_of(relative: PurePath, pattern: str | None = None) -> tuple[str, bool]:
    """The subject of a path below the data folder, and whether that is only a guess."""
    text = relative.as_posix()
    if pattern is not None:
        found = re.search(pattern, text)
        if not found or not found[1]:
            raise InputError(
                f"{text}: subject_pattern '{pattern}' finds no subject in this path. "
                "Correct the pattern, or rename the file."
            )
        return found[1], False
    if found := _BIDS_LABEL.search(relative.name) or _BIDS_LABEL.search(text):
        return found[1], False
    if len(relative.parts) > 1:
        return relative.parts[0], relative.parts[0].startswith(UNNAMED)
    return relative.stem, True
