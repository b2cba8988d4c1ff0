"""The options of every command that reads recordings or streams."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from nasion_edge.recordings.options import ReadOptions

ChannelsOption = Annotated[
    Path | None,
    typer.Option(
        "--channels",
        metavar="FILE",
        help="Which electrode each channel is: TOML, or a table of two columns.",
    ),
]
UnitOption = Annotated[
    str | None,
    typer.Option("--unit", metavar="UNIT", help="The true unit of the EEG: V, mV, uV or nV."),
]
RateOption = Annotated[
    float | None,
    typer.Option("--rate", metavar="HZ", help="The sample rate of text files without times."),
]
LabelsOption = Annotated[
    Path | None,
    typer.Option("--labels", metavar="FILE", help="A table of events: file, start, end, label."),
]


def read_options(
    channels: Path | None, unit: str | None, rate: float | None, labels: Path | None = None
) -> "ReadOptions":
    from nasion_edge.recordings.channel_maps import given_options

    return given_options(channels, unit, rate, labels)
