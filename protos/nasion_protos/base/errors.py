"""The two failures that a user sees as one message, without a traceback."""

import difflib
from collections.abc import Iterable


class NasionError(Exception):
    """Something failed. The message says what, where, and what to do."""


class InputError(NasionError):
    """A file, option or setting that the user gave cannot be used."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known word, or all of them when none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f'Did you mean "{by_folded[nearest[0]]}"?'
    return f"Choose from: {', '.join(by_folded.values())}."
