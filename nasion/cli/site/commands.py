"""`nasion site ...`."""

import logging
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from nasion.cli.failures import require_torch
from nasion.cli.interruption import interrupt_on_signals, stop_on_signals
from nasion.cli.local.streams import (
    JsonLinesFlag,
    MonitorFlag,
    PortOption,
    PublishFlag,
    StreamsOption,
)
from nasion.cli.output import JsonFlag, print_json
from nasion.cli.read_options import UnitOption
from nasion.cli.service_option import InstallFlag, UserOption, offer_unit
from nasion.cli.site import consent
from nasion.cli.site.consent import Directory
from nasion.cli.site.record import record
from nasion.cli.site.review import review
from nasion.console import print_table, printable
from nasion_protos.base.errors import InputError

log = logging.getLogger(__name__)

commands = typer.Typer(no_args_is_help=True, help="Take part in a federation. EEG stays here.")

RecordFlag = Annotated[bool, typer.Option("--record", help="Record the streams as site data.")]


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
    from nasion_edge.site.connection import joining
    from nasion_edge.site.privacy.policy_changes import log_changes
    from nasion_edge.site.state.folder import SETTINGS

    line = sys.stdin.buffer.read().decode("ascii", "ignore") if invitation == "-" else invitation
    is_new = not (directory / SETTINGS).exists()
    site = joining.join(directory, line, data, auto_approve=auto_approve)
    log_changes(site, by_this_user=is_new)
    print(printable(f"Joined {site.coordinator} as {site.name}."))
    if site.auto_approve and site.policy.allow_activations:
        log.info(
            "Every study is approved unread, also one that takes the activations of single "
            "windows. To decline those: nasion site policy %s allow_activations=false",
            directory,
        )
    log.info("Next: nasion site run %s", directory)


@commands.command()
def run(
    directory: Directory,
    streams: StreamsOption = [],
    records: RecordFlag = False,
    monitor: MonitorFlag = False,
    port: PortOption = None,
    unit: UnitOption = None,
    publish: PublishFlag = True,
    as_json: JsonLinesFlag = False,
) -> None:
    """Train whenever the coordinator asks. With streams, also run the site's model on them."""
    from nasion_edge.site.state.folder import open_site

    site = open_site(directory)
    _require_streams(streams, records, monitor, port, unit, not publish, as_json)
    require_torch()
    if streams:
        from nasion.cli.bed_output import Terminal
        from nasion_edge.site.with_bedside import watch_at_site

        terminal = Terminal(len(streams), as_json=as_json)
        log.info("Research software, not a medical device.")
        with stop_on_signals() as stop:
            watch_at_site(
                site,
                streams,
                [sys.executable, "-P", "-m", "nasion.site_training_process", str(directory)],
                unit=unit,
                record=records,
                publish=publish,
                port=port or (0 if monitor else None),
                stop=stop,
                show=terminal.show,
                announce=terminal.announce,
            )
        return
    from nasion_edge.site.agent import run_site

    interrupt_on_signals()
    with suppress(KeyboardInterrupt):
        run_site(site)
    log.info("Stopped.")


def _require_streams(streams: list[str], *about_streams: object) -> None:
    if any(about_streams) and not streams:
        raise InputError("These options are about live streams. Add --stream NAME.")


@commands.command()
def pin(
    directory: Directory,
    model: Annotated[
        Path | None, typer.Argument(metavar="[MODEL]", help="By default the one in use.")
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Follow new models again.")] = False,
) -> None:
    """Keep one model at the bedside, whatever later studies bring."""
    from nasion_edge.site.state.folder import open_site
    from nasion_edge.site.work import promotion

    site = open_site(directory)
    if undo and model:
        raise InputError("Give either a model to pin, or --undo.")
    if undo:
        site.pinned_model_path.unlink(missing_ok=True)
        print("The bedside follows new models.")
    else:
        print(printable(f"Pinned: {promotion.pin(site, model).version}."))


commands.command()(record)
commands.command()(review)


@commands.command()
def doctor(directory: Directory, streams: StreamsOption = [], as_json: JsonFlag = False) -> None:
    """Check the way to the coordinator, the data and LSL."""
    from nasion_edge.site.doctor import examine
    from nasion_edge.site.state.folder import open_site

    findings = [*examine(open_site(directory), streams)]
    if as_json:
        print_json({"checks": [asdict(each) for each in findings]})
    else:
        rows = [(each.check, "ok" if each.ok else "FAILED", each.detail) for each in findings]
        print_table(["check", "result", "detail"], rows)
    if not all(each.ok for each in findings):
        raise typer.Exit(1)


@commands.command()
def service(
    directory: Directory,
    streams: StreamsOption = [],
    records: RecordFlag = False,
    monitor: MonitorFlag = False,
    port: PortOption = None,
    unit: UnitOption = None,
    publish: PublishFlag = True,
    user: UserOption = None,
    install: InstallFlag = False,
) -> None:
    """Print or install a systemd unit that runs this site."""
    from nasion.cli.systemd_units import writable
    from nasion_edge.site.state.folder import open_site

    site = open_site(directory)
    _require_streams(streams, records, monitor, port, unit, not publish)
    options = [f"--stream={each}" for each in streams] + ["--record"] * records
    options += ["--monitor"] * monitor + ["--no-publish"] * (not publish)
    options += [f"--{key}={value}" for key, value in [("port", port), ("unit", unit)] if value]
    # With streams, only the training process steps back.
    extra = [] if streams else ["Nice=10"]
    if records:
        extra.append(writable(site.data))
    offer_unit("site", "nasion_edge", directory, ["run", *options], user, extra, install=install)


def _approval(study: Mapping[str, Any]) -> str:
    decision = study["decision"] or {}
    if study["approved"]:
        return f"until {decision['until'][:10]}" if decision.get("until") else "yes"
    return "no" if not decision else "expired" if decision["approves"] else "undone"


@commands.command()
def status(directory: Directory, as_json: JsonFlag = False) -> None:
    """Show the connection, the studies and the model."""
    from nasion_edge.site import status as overview
    from nasion_edge.site.privacy.disclosure import SHOWN_DIGITS, describe
    from nasion_edge.site.state.folder import open_site

    site = open_site(directory)
    found = overview.status(site)
    if as_json:
        print_json(found)
        return
    link = "connected to" if found["connected"] else "not connected to"
    running = "running" if found["running"] else "not running"
    print(printable(f"{site.name}: {running}, {link} {site.coordinator}"))
    for key in ("data", "key", "model", "bedside_model", "problem"):
        print(printable(f"{key.replace('_', ' ')}: {found[key] or 'none'}"))
    if found["studies"]:
        print()
        print_table(
            ["study", "name", "state", "approved", "model of round"],
            [
                [
                    s["id"],
                    s["name"],
                    s["state"],
                    "forbidden" if s["objections"] else _approval(s),
                    s["model_round"] or "-",
                ]
                for s in found["studies"]
            ],
        )
    for offered in overview.awaiting_approval(site):
        print(printable(f"\n{describe(offered)}"))
        if not offered.objections:
            which = f"{offered.id} --hash {offered.plan.study.digest[:SHOWN_DIGITS]}"
            print(printable(f"To take part, run: nasion site approve {directory} {which}"))


consent.register(commands)
