"""`nasion demo`."""

import logging
import os
import shlex
import subprocess
from pathlib import Path
from typing import Annotated

import typer

from nasion.cli.failures import require_torch
from nasion.cli.interruption import stop_on_signals
from nasion.console import printable

log = logging.getLogger(__name__)

_NEXT = """
Synthetic seizures are easier than real ones, so this shows the plumbing, not an accuracy.

The model, recordings and logs stay in the folder below, until you delete it.
To try next:
  cd {folder}
  nasion inspect north-eeg
  nasion coordinator status coordinator
  nasion predict model.onnx bedside.edf --out predictions
and with EEG of your own:
  nasion inspect FOLDER
  nasion simulate seizure --site a=FOLDER --site b=FOLDER --out results"""


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For its files; by default a new temporary folder."),
    ] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Show the last part on the monitor page, in a browser.")
    ] = False,
) -> None:
    """See it all work on synthetic EEG, in about a minute.

    Three hospitals train a seizure detector on this machine, and it runs live.
    """
    require_torch()
    from nasion.demo.processes import Interrupted
    from nasion.demo.scenario import new_folder, run_demo

    with stop_on_signals() as stop:
        folder = new_folder(out)
        try:
            verdict = run_demo(folder, _say, stop, watch=watch)
        except Interrupted:
            log.info("Stopped, with every process ended. Its files are in %s.", folder)
            raise typer.Exit(1) from None
    _say(f"\n{verdict}")
    quote = subprocess.list2cmdline if os.name == "nt" else shlex.join
    _say(_NEXT.format(folder=quote([str(folder)])))
    if verdict.delay_s is None:
        raise typer.Exit(1)


def _say(line: str) -> None:
    print(printable(line), flush=True)
