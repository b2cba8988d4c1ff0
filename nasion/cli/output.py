"""Results go to stdout; progress and logs go to stderr. Users' text stays text."""

import io
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from nasion.console import printable
from nasion_protos.base.systemd import writes_to_journal

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

_PRIORITIES = {"CRITICAL": 2, "ERROR": 3, "WARNING": 4}
_PACKAGES = ("nasion", "nasion_edge", "nasion_coordinator", "nasion_models", "nasion_protos")


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        # Indenting keeps a line break in a user's text from passing as a log line of its own.
        message = printable(self.format(record)).replace("\n", "\n  ")
        if writes_to_journal():  # which takes each line's priority from its start
            priority = f"<{_PRIORITIES.get(record.levelname, 6)}>"
            prefix, message = priority, message.replace("\n", f"\n{priority}")
        # Looked up each time: a progress bar redirects stderr while it shows.
        print(prefix + message, file=sys.stderr, flush=True)


def log_to_stderr() -> None:
    # Windows would write a file or a pipe in its local code page, which lacks most letters.
    is_local = sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8" if is_local else None, errors="backslashreplace")
    for package in _PACKAGES:
        logger = logging.getLogger(package)
        logger.handlers = [_StderrHandler()]
        logger.setLevel(logging.INFO)
        logger.propagate = False


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2, allow_nan=False, default=str))


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yields `report(stage, done, total)`."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TaskID,
        TextColumn,
        TimeRemainingColumn,
    )

    from nasion_edge.training.progress import logged_progress

    columns = (
        TextColumn("{task.description}", markup=False),
        *(BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)),
    )
    console = Console(stderr=True)
    stages: dict[str, tuple[TaskID, Callable[[int, int], None]]] = {}
    with Progress(
        *columns, console=console, redirect_stdout=False, speed_estimate_period=600
    ) as progress:

        def report(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                stages[stage] = progress.add_task(printable(stage)), logged_progress(stage)
            task, in_log = stages[stage]
            progress.update(task, completed=done, total=total)
            if not console.is_terminal:  # where the bar shows only once it is full
                in_log(done, total)

        yield report
