"""`nasion review`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nasion.cli.interruption import stop_on_signals
from nasion.cli.local.streams import PortOption
from nasion.cli.output import JsonFlag
from nasion.cli.read_options import (
    ChannelsOption,
    LabelsOption,
    RateOption,
    UnitOption,
    read_options,
)

if TYPE_CHECKING:
    from nasion_edge.review.server import Station

ReviewerOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Who gives the verdicts; by default your account's name."),
]


def register(app: typer.Typer) -> None:
    app.command()(review)


def review(
    model: Annotated[Path, typer.Argument(metavar="MODEL")],
    path: Annotated[Path, typer.Argument(metavar="FILE|FOLDER")],
    reviewer: ReviewerOption = None,
    port: PortOption = None,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    rate: RateOption = None,
    labels: LabelsOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Read recordings in a browser, and judge a model's alarms."""
    from nasion_edge.inference.model import load_model
    from nasion_edge.review.recordings import listing_at
    from nasion_edge.review.server import Station
    from nasion_protos.base.files import default_cache

    loaded, options = load_model(model), read_options(channels, unit, rate, labels)
    cache = default_cache()
    station = Station(loaded, listing_at(path, options, cache), cache, reviewer)
    serve_until_stopped(station, port, as_json=as_json)


def serve_until_stopped(station: "Station", port: int | None, *, as_json: bool) -> None:
    def announce(address: str) -> None:
        sentence = f"The review page is at {address}\nPress Ctrl-C to end."
        print(json.dumps({"address": address}) if as_json else sentence, flush=True)

    with stop_on_signals() as stop:
        station.serve(port or 0, stop=stop, announce=announce)
