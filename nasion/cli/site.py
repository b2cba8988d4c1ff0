"""`nasion site ...`."""

import logging
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

import typer

from nasion.cli.output import JsonFlag, print_json, print_table, printable
from nasion.cli.record import record
from nasion.cli.streams import print_update

log = logging.getLogger(__name__)

commands = typer.Typer(no_args_is_help=True, help="Take part in a federation. EEG stays here.")

Directory = Annotated[Path, typer.Argument(metavar="DIR", help="The site's state folder.")]


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="site")


@commands.command()
def join(
    directory: Directory,
    invitation: Annotated[
        str,
        typer.Argument(metavar="INVITATION", help="The line from the study lead, or - for stdin."),
    ],
    data: Annotated[Path, typer.Option(metavar="FOLDER", help="This site's recordings.")],
    auto_approve: Annotated[
        bool, typer.Option("--auto-approve", help="Take part in every study, unasked.")
    ] = False,
) -> None:
    """Make this site's key, and enrol with the coordinator."""
    from nasion_edge.site import joining

    line = sys.stdin.read() if invitation == "-" else invitation
    site = joining.join(directory, line, data, auto_approve=auto_approve)
    print(printable(f"Joined {site.coordinator} as {site.name}."))
    log.info("Next: nasion site run %s", directory)


@commands.command()
def run(
    directory: Directory,
    stream: Annotated[
        str | None, typer.Option(metavar="NAME", help="Also run the latest model on this stream.")
    ] = None,
) -> None:
    """Train whenever the coordinator asks, and keep the latest model."""
    from nasion_edge.site.agent import run_site
    from nasion_edge.site.folder import open_site

    site = open_site(directory)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as beside:
        if stream is not None:
            from nasion_edge.site.watching import watching

            beside.enter_context(watching(site, stream, print_update))
        run_site(site)
    log.info("Stopped.")


commands.command()(record)


@commands.command()
def status(directory: Directory, as_json: JsonFlag = False) -> None:
    """Show the connection, the studies and the model."""
    from nasion_edge.site import overview
    from nasion_edge.site.folder import open_site
    from nasion_edge.site.studies import describe

    site = open_site(directory)
    found = overview.status(site)
    if as_json:
        print_json(found)
        return
    link = "connected to" if found["connected"] else "not connected to"
    running = "running" if found["running"] else "not running"
    print(printable(f"{site.name}: {running}, {link} {site.coordinator}"))
    for key in ("data", "model", "problem"):
        print(printable(f"{key}: {found[key] or 'none'}"))
    if found["studies"]:
        print()
        print_table(
            ["study", "name", "state", "approved", "model of round"],
            [
                [
                    s["id"],
                    s["name"],
                    s["state"],
                    "yes" if s["approved"] else "no",
                    s["model_round"] or "-",
                ]
                for s in found["studies"]
            ],
        )
    for offered in overview.awaiting_approval(site):
        print(printable(f"\n{describe(offered)}"))
        print(printable(f"To take part, run: nasion site approve {directory} {offered.id}"))


@commands.command()
def approve(
    directory: Directory,
    study: Annotated[
        int | None, typer.Argument(metavar="[NUMBER]", help="Needed if several studies wait.")
    ] = None,
) -> None:
    """Agree to take part in a study. `status` shows it first."""
    from nasion_edge.site import overview
    from nasion_edge.site.folder import open_site
    from nasion_edge.site.studies import describe

    offered = overview.approve(open_site(directory), study)
    print(printable(f"{describe(offered)}\nApproved."))


@commands.command()
def audit(directory: Directory, as_json: JsonFlag = False) -> None:
    """Show what this site has sent."""
    from nasion_edge.site.audit import read_audit, summary_of
    from nasion_edge.site.folder import open_site

    found = read_audit(open_site(directory))
    if as_json:
        print_json(found)
    elif found["entries"]:
        headings = ["study", "name", "what left", "messages", "bytes", "first", "last"]
        print_table(headings, summary_of(found["entries"]))
    else:
        print("No update is on record.")
    if lines := found["unreadable_lines"]:
        log.warning("%d lines of the log cannot be read, from line %d.", len(lines), lines[0])
