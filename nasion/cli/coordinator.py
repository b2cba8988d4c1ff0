"""`nasion coordinator ...`."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nasion.cli.output import JsonFlag, print_json, print_table, printable
from nasion.cli.simulate import print_site_scores
from nasion.cli.study_options import MethodOption, SeedOption, SetOption, StartOption, StudyArgument

if TYPE_CHECKING:
    from nasion_coordinator.folder import Folder

log = logging.getLogger(__name__)

commands = typer.Typer(no_args_is_help=True, help="Aggregate the sites' updates into one model.")

Directory = Annotated[Path, typer.Argument(metavar="DIR", help="The coordinator's state folder.")]
SiteName = Annotated[str, typer.Argument(metavar="SITE")]


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="coordinator")


def _open(directory: Path) -> "Folder":
    from nasion_coordinator.folder import open_folder

    return open_folder(directory)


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
    from nasion_coordinator.authority import read_authority
    from nasion_coordinator.folder import create_folder

    own = read_authority(*authority) if authority else None
    settings = create_folder(directory, hosts, port, listen, own)
    print(printable(f"Made a coordinator for {settings.address} in {directory}."))
    log.info("Next: nasion coordinator serve %s", directory)


@commands.command()
def serve(directory: Directory) -> None:
    """Serve the sites, and run the submitted studies in turn."""
    from nasion_coordinator import server

    server.serve(_open(directory))


@commands.command()
def invite(
    directory: Directory,
    site: SiteName,
    hours: Annotated[float, typer.Option(metavar="H", help="How long it stays valid.")] = 72,
) -> None:
    """Print one line with which one site can join, once. Pass it on like a password."""
    from nasion_coordinator import administration

    print(administration.invite(_open(directory), site, hours).as_line())


@commands.command()
def revoke(directory: Directory, site: SiteName) -> None:
    """Shut a site out, or withdraw its invitation."""
    from nasion_coordinator import administration

    administration.revoke(_open(directory), site)
    print(printable(f"Revoked {site}."))


@commands.command()
def submit(
    directory: Directory,
    study: StudyArgument,
    method: MethodOption = None,
    overrides: SetOption = None,
    seed: SeedOption = None,
    start_from: StartOption = None,
) -> None:
    """Queue a study."""
    from nasion.earlier_model import starting_from
    from nasion.studies import load_study, plan_for
    from nasion_coordinator import administration
    from nasion_protos.privacy import privacy_summary

    folder = _open(directory)
    resolved = load_study(study, method=method, overrides=overrides or (), seed=seed)
    resolved, earlier = starting_from(resolved, start_from)
    record = administration.submit(folder, plan_for(resolved), earlier)
    resolved = record.plan.study
    fewest = max(resolved.federation.min_sites, 3 * bool(resolved.privacy.secure_aggregation))
    print(
        f"Submitted study {record.id}, {resolved.name}: {resolved.rounds} rounds of "
        f"{resolved.method} with {fewest} or more sites.",
        *privacy_summary(resolved),
        sep="\n",
    )


@commands.command()
def cancel(
    directory: Directory, study: Annotated[str, typer.Argument(metavar="NUMBER|NAME")]
) -> None:
    """End a study, so that the next can start. Its models stay."""
    from nasion_coordinator import administration

    print(f"Cancelled study {administration.cancel(_open(directory), study).id}.")


@commands.command()
def status(directory: Directory, as_json: JsonFlag = False) -> None:
    """Show the sites and the studies."""
    from nasion_coordinator import administration

    found = administration.status(_open(directory))
    if as_json:
        print_json(found)
        return
    print(f"{found['address']}: {'serving' if found['serving'] else 'not being served'}\n")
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
        if study["round"]:
            print_site_scores(study["sites"], len(study["classes"]))


@commands.command()
def audit(directory: Directory, as_json: JsonFlag = False) -> None:
    """Check the coordinator's audit log against the heads that sites were given."""
    from nasion_coordinator import witness
    from nasion_protos.chain import verdict_lines

    verdict, kinds = witness.audit(_open(directory))
    if as_json:
        print_json({"verdict": asdict(verdict), "kinds": kinds})
    else:
        print(*verdict_lines(verdict), "", sep="\n")
        print_table(["what happened", "times"], kinds.items())
    if verdict.problems:
        raise typer.Exit(1)


@commands.command()
def export(
    directory: Directory,
    out: Annotated[Path, typer.Option(metavar="MODEL.onnx")],
    study: Annotated[
        str | None, typer.Option(metavar="NUMBER|NAME", help="By default the newest with a model.")
    ] = None,
    round: Annotated[int | None, typer.Option(metavar="N", help="By default the best.")] = None,
) -> None:
    """Write a study's model: one file that holds all it takes to run."""
    from nasion_coordinator import administration

    record, number = administration.export(_open(directory), out, study, round)
    name = record.plan.study.name
    print(printable(f"{out}: round {number} of study {record.id}, {name} ({record.state})."))
