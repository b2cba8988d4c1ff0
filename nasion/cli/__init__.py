"""The `nasion` command. A command parses, calls one function and prints.

Command modules import their work inside the command, so that `--help` stays quick.
"""

import logging
import sys
from typing import Annotated

import typer

from nasion.cli.coordinator import studies as coordinator
from nasion.cli.failures import explained
from nasion.cli.local import (
    cache,
    demo,
    evaluate,
    features,
    inspect,
    predict,
    review,
    score,
    simulate,
    streams,
)
from nasion.cli.output import log_to_stderr
from nasion.cli.site import commands as site
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.study.versions import VERSION

log = logging.getLogger(__name__)

# In the order in which a user meets them. --help follows it, but puts the two groups last.
_COMMANDS = (
    demo,
    inspect,
    simulate,
    evaluate,
    coordinator,
    site,
    predict,
    score,
    review,
    streams,
    features,
    cache,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"nasion {VERSION}")
        raise typer.Exit


def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Train one EEG model across hospitals, and run it live. Not a medical device."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for module in _COMMANDS:
        module.register(app)
    return app


def main() -> None:
    log_to_stderr()
    try:
        build_app()(prog_name="nasion")
    except (NasionError, OSError, ImportError) as raised:
        error = raised if isinstance(raised, NasionError) else explained(raised)
        log.error("%s", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
