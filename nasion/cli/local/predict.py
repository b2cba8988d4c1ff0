"""`nasion predict`."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from nasion.cli.output import JsonFlag, print_json
from nasion.cli.read_options import ChannelsOption, RateOption, UnitOption, read_options
from nasion.console import printable
from nasion_protos.base.errors import InputError

log = logging.getLogger(__name__)


AuthorityOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Run it only if signed under this authority.pem."),
]
SignerOption = Annotated[
    str | None, typer.Option(metavar="SITE", help="Also accept a model that this site signed.")
]


def register(app: typer.Typer) -> None:
    app.command()(predict)


def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL")],
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the tables.")],
    calibrate: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="The same person, to start the baseline. Repeatable."),
    ] = None,
    authority: AuthorityOption = None,
    signed_by: SignerOption = None,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    rate: RateOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a model on recordings."""
    from nasion_edge.inference.prediction_files import predict_files
    from nasion_edge.inference.signed_models import load_checked_model

    options = read_options(channels, unit, rate)
    results, failed = [], False
    loaded = load_checked_model(model, authority, signed_by)
    for result in predict_files(loaded, files, out, options, calibrate or ()):
        if isinstance(result, InputError):
            log.error("%s", result)
            failed = True
        elif as_json:
            results.append(asdict(result))
        else:
            unjudged = f" ({result.unjudged_windows} n/a)" if result.unjudged_windows else ""
            events = "" if result.events is None else f", events: {result.events}"
            counts = f"windows: {result.windows}{unjudged}{events}"
            print(printable(f"{result.predictions_file}: {counts}"))
    if as_json:
        print_json({"files": results})
    if failed:
        raise typer.Exit(2)
