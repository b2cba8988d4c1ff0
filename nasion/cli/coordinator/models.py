"""The `nasion coordinator` commands for what it keeps: models and backups."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nasion.cli.output import JsonFlag, print_json
from nasion.console import print_table, printable
from nasion_protos.base.errors import InputError

if TYPE_CHECKING:
    from nasion_coordinator.state.folder import Folder

log = logging.getLogger(__name__)

Directory = Annotated[Path, typer.Argument(metavar="DIR", help="The coordinator's state folder.")]
StudyOption = Annotated[
    str | None, typer.Option(metavar="NUMBER|NAME", help="By default the newest with a model.")
]
RoundOption = Annotated[int | None, typer.Option(metavar="N", help="By default the best.")]


def register(commands: typer.Typer) -> None:
    for command in (export, models, card, rollback, prune, backup, restore):
        commands.command()(command)


def open_coordinator(directory: Path) -> "Folder":
    from nasion_coordinator.state.folder import open_folder

    return open_folder(directory)


def export(
    directory: Directory,
    out: Annotated[Path, typer.Option(metavar="MODEL.onnx")],
    study: StudyOption = None,
    round: RoundOption = None,
) -> None:
    """Write a model: one file that holds all it takes to run."""
    from nasion_coordinator.state import model_registry

    record, number = model_registry.export(open_coordinator(directory), out, study, round)
    name = record.plan.study.name
    print(printable(f"{out}: round {number} of study {record.id}, {name} ({record.state})."))


def models(
    directory: Directory,
    study: Annotated[str | None, typer.Option(metavar="NUMBER|NAME", help="Only its.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the stored models."""
    from nasion_coordinator.state import model_registry

    listed = model_registry.models(open_coordinator(directory), study)
    if as_json:
        print_json({"models": listed})
        return
    rows = [
        [
            *(each[key] for key in ("study", "name", "round", "written")),
            "-" if each["held_out_loss"] is None else f"{each['held_out_loss']:.3f}",
            ", ".join(mark for mark in ("best", "held") if each[mark]),
        ]
        for each in listed
    ]
    print_table(["study", "name", "round", "written", "held-out loss", ""], rows)


def card(directory: Directory, study: StudyOption = None, round: RoundOption = None) -> None:
    """Print a model's card, in Markdown."""
    from nasion_coordinator.state import model_registry

    print(printable(model_registry.model_card(open_coordinator(directory), study, round)))


def rollback(
    directory: Directory,
    study: StudyOption = None,
    round: RoundOption = None,
    undo: Annotated[bool, typer.Option("--undo", help="Follow the newest model again.")] = False,
) -> None:
    """Have the sites run an earlier model, until undone."""
    from nasion_coordinator.state import model_registry

    if undo != (study is None and round is None):
        raise InputError("Name the model with --study, --round or both; or give --undo alone.")
    if undo:
        model_registry.undo_rollback(open_coordinator(directory))
        print("The sites follow the newest model again.")
    else:
        record, number = model_registry.roll_back(open_coordinator(directory), study, round)
        print(f"The sites are held at round {number} of study {record.id}, until --undo.")


def prune(
    directory: Directory,
    keep: Annotated[int, typer.Option(metavar="N", min=2, help="Of each study's last rounds.")],
) -> None:
    """Delete older rounds' models, but not the best."""
    from nasion_coordinator.state import model_registry

    print(f"Models deleted: {model_registry.prune(open_coordinator(directory), keep)}.")


def backup(directory: Directory, out: Annotated[Path, typer.Option(metavar="FILE.zip")]) -> None:
    """Write the whole state to one file, also while serving."""
    from nasion_coordinator.state.backup import back_up

    back_up(open_coordinator(directory), out)
    print(printable(f"Wrote {out}. It holds the federation's key, so guard it."))


def restore(
    directory: Directory, file: Annotated[Path, typer.Argument(metavar="FILE.zip")]
) -> None:
    """Make a new state folder from a backup."""
    from nasion_coordinator.state.backup import restore

    restore(file, directory)
    print(printable(f"Restored {directory}."))
    log.info("Repeat any `revoke` that came after the backup, and then `serve`.")
