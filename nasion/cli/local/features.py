"""`nasion features`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from nasion.cli.output import JsonFlag, print_json, progress_bar
from nasion.cli.read_options import ChannelsOption, RateOption, UnitOption, read_options
from nasion.cli.study_options import SetOption
from nasion.console import printable

log = logging.getLogger(__name__)


def register(app: typer.Typer) -> None:
    app.command()(features)


def features(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    out: Annotated[Path, typer.Option(metavar="TABLE", help="A .csv or .tsv file to write.")],
    sets: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Feature sets. Default: temporal,frequency,entropy."),
    ] = None,
    study: Annotated[
        str | None,
        typer.Option("--study", metavar="STUDY", help="Use this study's signal and features."),
    ] = None,
    overrides: SetOption = None,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Processes. Default: one per core, for long work."),
    ] = None,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    rate: RateOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Write the features of recordings to a table, a row per window.

    Choose the window, step, band and montage as in --set signal.window_s=2, signal.step_s=2,
    signal.band_hz=[1,40] or signal.montage=derive.
    """
    from nasion.extraction.settings import feature_study
    from nasion.extraction.table import write_table

    resolved = feature_study(study, sets or None, overrides or ())
    options = read_options(channels, unit, rate)
    with progress_bar() as progress:
        written = write_table(resolved, files, out, options, jobs, progress)
    for error in written.errors:
        log.error("%s", error)
    if as_json:
        print_json(
            {
                "table": out if written.windows else None,
                "features": written.features,
                "files": [{"file": file, "windows": n} for file, n in written.windows.items()],
            }
        )
    elif written.windows:
        windows = sum(written.windows.values())
        print(printable(f"{out}: windows: {windows}, features: {written.features}"))
    if written.errors:
        raise typer.Exit(2)
