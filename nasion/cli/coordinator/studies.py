"""`nasion coordinator ...`."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from nasion.cli.coordinator import models as keeping
from nasion.cli.coordinator.models import Directory, open_coordinator
from nasion.cli.failures import require_torch
from nasion.cli.local.simulate import print_alarm_scores, print_site_scores
from nasion.cli.output import JsonFlag, print_json
from nasion.cli.service_option import InstallFlag, UserOption, offer_unit
from nasion.cli.study_options import MethodOption, SeedOption, SetOption, StartOption, StudyArgument
from nasion.console import print_table, printable

log = logging.getLogger(__name__)

commands = typer.Typer(no_args_is_help=True, help="Aggregate the sites' updates into one model.")

StudyName = Annotated[str, typer.Argument(metavar="NUMBER|NAME")]
SiteName = Annotated[str, typer.Argument(metavar="SITE")]


def register(app: typer.Typer) -> None:
    keeping.register(commands)
    app.add_typer(commands, name="coordinator")


@commands.command()
def init(
    directory: Directory,
    hosts: Annotated[
        list[str], typer.Option("--host", metavar="HOST", help="What sites dial. Repeatable.")
    ],
    port: Annotated[int, typer.Option("--port", metavar="PORT")],
    listen: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Listen on this address only.")
    ] = None,
    authority: Annotated[
        tuple[Path, Path] | None,
        typer.Option(metavar="CERTIFICATE KEY", help="Use this certificate authority, in PEM."),
    ] = None,
) -> None:
    """Make a state folder, with the federation's certificate authority."""
    from nasion_coordinator.state.authority import read_authority
    from nasion_coordinator.state.folder import create_folder

    own = read_authority(*authority) if authority else None
    settings = create_folder(directory, hosts, port, listen, own)
    print(printable(f"Made a coordinator for {settings.address} in {directory}."))
    log.info("Next: nasion coordinator serve %s", directory)


@commands.command()
def serve(directory: Directory) -> None:
    """Serve the sites, and run the submitted studies in turn."""
    require_torch()
    from nasion_coordinator import server

    server.serve(open_coordinator(directory))


@commands.command()
def invite(
    directory: Directory,
    site: SiteName,
    hours: Annotated[float, typer.Option(metavar="H", help="How long it stays valid.")] = 72,
) -> None:
    """Print one line with which one site can join, once. Pass it on like a password."""
    from nasion_coordinator.admin import actions

    print(actions.invite(open_coordinator(directory), site, hours).as_line())


@commands.command()
def revoke(directory: Directory, site: SiteName) -> None:
    """Shut a site out, or withdraw its invitation."""
    from nasion_coordinator.admin import actions

    actions.revoke(open_coordinator(directory), site)
    print(printable(f"Revoked {site}."))


@commands.command()
def submit(
    directory: Directory,
    study: StudyArgument,
    method: MethodOption = None,
    overrides: SetOption = None,
    seed: SeedOption = None,
    start_from: StartOption = None,
    only: Annotated[
        list[str] | None,
        typer.Option("--site", metavar="SITE", help="Offer it to these sites only. Repeatable."),
    ] = None,
) -> None:
    """Queue a study."""
    from nasion.simulation.start_from import method_of, starting_from
    from nasion.simulation.studies import load_study, plan_for, try_plugins
    from nasion_coordinator.admin import actions
    from nasion_coordinator.state.provenance import privacy_statements

    folder = open_coordinator(directory)
    resolved = load_study(
        study,
        method=method,
        overrides=overrides or (),
        seed=seed,
        usual_method=method_of(start_from),
    )
    resolved, earlier = starting_from(resolved, start_from)
    try_plugins(resolved)
    record = actions.submit(folder, plan_for(resolved), earlier, only or ())
    resolved = record.plan.study
    fewest = max(resolved.federation.min_sites, 3 * bool(resolved.privacy.secure_aggregation))
    print(
        f"Submitted study {record.id}, {resolved.name}: {resolved.rounds} rounds of "
        f"{resolved.method} with {fewest} or more sites.",
        *map(printable, privacy_statements(folder, record, {})),
        sep="\n",
    )
    if any(each.held_round for each in folder.store.studies()):
        log.warning("Sites will not run its model until `nasion coordinator rollback --undo`.")


@commands.command()
def share(
    directory: Directory,
    study: StudyName,
    site: SiteName,
    undo: Annotated[bool, typer.Option("--undo", help="Give it no further models.")] = False,
) -> None:
    """Give a study's models to a site that had no part in it."""
    from nasion_coordinator.admin import actions

    record = actions.share(open_coordinator(directory), study, site, undo=undo)
    gets = "gets no further" if undo else "now gets the"
    print(printable(f"{site} {gets} models of study {record.id}."))


@commands.command()
def cancel(directory: Directory, study: StudyName) -> None:
    """End a study, so that the next can start. Its models stay."""
    from nasion_coordinator.admin import actions

    print(f"Cancelled study {actions.cancel(open_coordinator(directory), study).id}.")


@commands.command()
def pause(directory: Directory, study: StudyName) -> None:
    """Set a study aside, so that the next can run."""
    from nasion_coordinator.admin.actions import set_paused

    print(f"Paused study {set_paused(open_coordinator(directory), study, paused=True).id}.")


@commands.command()
def resume(directory: Directory, study: StudyName) -> None:
    """Take a paused study up again."""
    from nasion_coordinator.admin.actions import set_paused

    print(f"Resumed study {set_paused(open_coordinator(directory), study, paused=False).id}.")


@commands.command()
def status(directory: Directory, as_json: JsonFlag = False) -> None:
    """Show the sites and the studies."""
    from nasion_coordinator.admin.status import status

    found = status(open_coordinator(directory))
    if as_json:
        print_json(found)
        return
    print(f"{found['address']}: {'serving' if found['serving'] else 'not being served'}\n")
    if found["free_bytes"] < 10**8:
        log.warning(
            "The disk has %.0f MB left. Studies stop without room.", found["free_bytes"] / 1e6
        )
    if found["sites"]:
        rows = [[value or "-" for value in site.values()] for site in found["sites"]]
        print_table(["site", "state", "activity", "last seen"], rows)
    else:
        print("No sites. Add one with `nasion coordinator invite`.")
    if not found["studies"]:
        print("\nNo studies. Start one with `nasion coordinator submit`.")
    for study in found["studies"]:
        best = f", best {study['best_round']}" if study["best_round"] else ""
        progress = f"{study['state']}, round {study['round']} of {study['rounds']}{best}"
        print(printable(f"\nStudy {study['id']}, {study['name']}: {progress}. {study['note']}"))
        print(*study["privacy"], sep="\n")
        if held := study["held_round"]:
            print(f"A rollback holds the sites at its round {held}, until `rollback --undo`.")
        if study["round"]:
            print_alarm_scores(study["alarms_text"])
            print_site_scores(study["sites"], len(study["classes"]))


@commands.command()
def audit(directory: Directory, as_json: JsonFlag = False) -> None:
    """Check the coordinator's audit log against the heads that sites were given."""
    from nasion_coordinator.rpc import audit_receipts
    from nasion_protos.trust.audit_log import verdict_lines

    verdict, kinds = audit_receipts.audit(open_coordinator(directory))
    if as_json:
        print_json({"verdict": asdict(verdict), "kinds": kinds})
    else:
        print(*verdict_lines(verdict), "", sep="\n")
        print_table(["what happened", "times"], kinds.items())
    if verdict.problems:
        raise typer.Exit(1)


@commands.command()
def dashboard(directory: Directory) -> None:
    """Print the dashboard's address, with its token."""
    from nasion_coordinator.admin.dashboard import dashboard_url

    print(dashboard_url(open_coordinator(directory)))


@commands.command()
def service(directory: Directory, user: UserOption = None, install: InstallFlag = False) -> None:
    """Print or install a systemd unit that serves this folder."""
    open_coordinator(directory)
    offer_unit("coordinator", "nasion_coordinator", directory, ["serve"], user, install=install)
