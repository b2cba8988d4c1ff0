"""`nasion inspect`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from nasion.cli.output import JsonFlag, print_json
from nasion.cli.read_options import (
    ChannelsOption,
    LabelsOption,
    RateOption,
    UnitOption,
    read_options,
)
from nasion_protos.base.errors import InputError

log = logging.getLogger(__name__)


def register(app: typer.Typer) -> None:
    app.command()(inspect)


def inspect(
    path: Annotated[
        Path | None, typer.Argument(metavar="[FILE|FOLDER]", help="A recording or a data folder.")
    ] = None,
    stream: Annotated[
        str | None, typer.Option(metavar="NAME", help="An LSL stream, instead of a path.")
    ] = None,
    study: Annotated[
        str | None,
        typer.Option("--study", metavar="STUDY", help="Show its classes and montage in the data."),
    ] = None,
    plot: Annotated[
        bool, typer.Option("--plot", help="Draw a file's traces and electrodes as STEM.png.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="PATH", help="The file or folder for --plot.")
    ] = None,
    start: Annotated[float, typer.Option(metavar="SECONDS", help="Where --plot begins.")] = 0.0,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="How long to look for the stream.")
    ] = 5.0,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    rate: RateOption = None,
    labels: LabelsOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show how Nasion reads a recording, a data folder or a stream."""
    if (path is None) == (stream is None):
        raise InputError("Give one thing to inspect: a file, a folder, or --stream NAME.")
    if plot and (path is None or path.is_dir()):
        raise InputError("--plot draws one recording. Give a file.")
    if (out or start) and not plot:
        raise InputError("--out and --start are for the picture. Add --plot.")

    from nasion.inspection.folder import inspect_folder
    from nasion.inspection.recording import inspect_recording, inspect_stream
    from nasion.inspection.text import print_folder, print_recording
    from nasion_edge.recordings.archive.folder import read_recording
    from nasion_edge.training.progress import logged_progress
    from nasion_protos.study.file import read_study

    options = read_options(channels, unit, rate, labels)
    # Labels and montage are all that matter here, so the network's code is not loaded to check it.
    resolved = None if study is None else read_study(study)
    show = print_recording
    if path is None:
        findings = inspect_stream(str(stream), options, resolved, timeout_s=timeout)
    elif path.is_dir():
        report = logged_progress("files")
        findings = inspect_folder(path, options, resolved, report)
        show = print_folder
    else:
        recording = read_recording(path, options)
        findings = inspect_recording(recording, options, resolved)
        if plot:
            from nasion.inspection.plot import plot_recording

            log.info("Wrote %s", plot_recording(recording, out, start_s=start))
    (print_json if as_json else show)(findings)
    if findings.get("recordings") == []:
        raise InputError(f"{path}: no recording can be used. Remedy the reasons and inspect again.")
