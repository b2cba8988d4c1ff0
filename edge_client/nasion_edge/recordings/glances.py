"""Looks into a file that tell what kind it is. During a scan, the index answers for old files."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

Answer = TypeVar("Answer", bool, str)

memory: ContextVar[Callable[[Callable[[Path], Any], Path], Any] | None] = ContextVar(
    "memory", default=None
)


def glance(look: Callable[[Path], Answer]) -> Callable[[Path], Answer]:
    """For a function whose answer depends on nothing but that one file."""

    @wraps(look)
    def remembered(path: Path) -> Answer:
        recall = memory.get()
        return recall(look, path) if recall else look(path)

    return remembered
