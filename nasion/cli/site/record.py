"""`nasion site record`."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from nasion.cli.interruption import stop_on_signals
from nasion.cli.local.streams import DEFAULT_WAIT_S, DurationOption, StreamOption, WaitOption
from nasion.cli.output import JsonFlag, print_json
from nasion.cli.read_options import ChannelsOption, UnitOption, read_options
from nasion.console import printable


def record(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    stream: StreamOption,
    subject: Annotated[str, typer.Option(metavar="ID", help="A pseudonym; it names the folder.")],
    markers: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The stream of labels; by default STREAM-markers."),
    ] = None,
    duration: DurationOption = None,
    wait: WaitOption = DEFAULT_WAIT_S,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Record an LSL stream and its markers into the site's data folder."""
    from nasion_edge.recorder.recorder import record_stream
    from nasion_edge.site.state.folder import open_site

    with stop_on_signals() as stop:
        site = open_site(folder)
        recorded = record_stream(
            site.data,
            stream,
            subject,
            markers_name=markers,
            site_options=site.options,
            stream_options=read_options(channels, unit, None),
            storage=site.storage,
            duration_s=duration or math.inf,
            wait_s=wait or DEFAULT_WAIT_S,
            stop=stop,
        )
    if as_json:
        print_json(asdict(recorded))
    else:
        counts = f"channels: {recorded.channels}, events: {recorded.events}, gaps: {recorded.gaps}"
        more = f" and {recorded.files - 1} more" * (recorded.files > 1)
        print(printable(f"{recorded.path}{more}: {recorded.duration_s:.1f} s, {counts}"))
