"""`nasion replay` and `nasion live`."""

import json
import logging
import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nasion.cli.interruption import stop_on_signals
from nasion.cli.output import printable
from nasion.cli.read_options import ChannelsOption, RateOption, UnitOption, read_options

if TYPE_CHECKING:
    from nasion_edge.inference.live import Update

log = logging.getLogger(__name__)

DEFAULT_WAIT_S = 10.0
_BAR_WIDTH = 20


def _above_zero(value: float | None) -> float | None:
    if value is not None and not value > 0:
        raise typer.BadParameter("give a number above 0.")
    return value


StreamOption = Annotated[str, typer.Option(metavar="NAME", help="The LSL stream of EEG.")]
DurationOption = Annotated[
    float | None,
    typer.Option(metavar="S", callback=_above_zero, help="End after this many seconds of EEG."),
]
WaitOption = Annotated[
    float,
    typer.Option(metavar="S", callback=_above_zero, help="How long to wait for it to appear."),
]


def register(app: typer.Typer) -> None:
    app.command()(replay)
    app.command()(live)


def replay(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="The stream's name; by default the file's."),
    ] = None,
    speed: Annotated[float, typer.Option(metavar="X", help="1 is real time.")] = 1.0,
    wait: Annotated[bool, typer.Option(help="Start only when a consumer connects.")] = True,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    rate: RateOption = None,
) -> None:
    """Play a recording as an LSL stream.

    Its events go into a second stream, NAME-markers.
    """
    from nasion_edge.recordings.folder import read_recording
    from nasion_edge.streams.player import play

    with stop_on_signals() as stop:
        recording = read_recording(file, read_options(channels, unit, rate))
        for note in recording.notes:
            log.warning("%s: %s", file, note)
        name = file.stem if name is None else name
        played_s = play(recording, name, speed=speed, wait_for_consumer=wait, stop=stop)
    log.info("Played %.0f s.", played_s)


def live(
    model: Annotated[Path, typer.Argument(metavar="MODEL")],
    stream: StreamOption,
    calibrate: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="The same person, to start the baseline. Repeatable."),
    ] = None,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    duration: DurationOption = None,
    wait: WaitOption = DEFAULT_WAIT_S,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON object per line.")] = False,
) -> None:
    """Run a model on an LSL stream, and publish NAME-probabilities."""
    from nasion_edge.inference.live import watch_stream
    from nasion_edge.inference.model import load_model
    from nasion_edge.inference.prediction_files import open_eeg

    with stop_on_signals() as stop:
        loaded, options = load_model(model), read_options(channels, unit, None)
        # --unit is about the stream. A file states its own, or has it in a nasion.toml.
        of_files = read_options(channels, None, None)
        recordings = [open_eeg(path, of_files) for path in calibrate or ()]
        log.info("Research software, not a medical device. Ctrl-C ends it.")
        watch_stream(
            loaded,
            stream,
            options=options,
            calibrate=recordings,
            stop=stop,
            on_update=_print_json_line if as_json else print_update,
            wait_s=wait,
            duration_s=duration or math.inf,
        )


def print_update(update: "Update") -> None:
    """One line for a person. Times are the ends of windows: when the result is known."""
    from nasion_edge.inference.live import State, Window

    if isinstance(update, State):
        line = f"-- {update.value} --"
    elif isinstance(update, Window):
        line = window_line(update.onset_s + update.duration_s, update.probabilities)
    elif update.end_s is None:
        line = f"{update.raised_s:8.1f} s  ALARM: {update.label} since {update.onset_s:.1f} s"
    else:
        line = f"{update.end_s:8.1f} s  alarm over, after {update.end_s - update.onset_s:.1f} s"
    print(printable(line), flush=True)


def window_line(end_s: float, probabilities: dict[str, float] | None) -> str:
    if probabilities is None:
        return f"{end_s:8.1f} s  n/a"
    shown = "  ".join(f"{name} {value:.2f}" for name, value in probabilities.items())
    *others, last = probabilities.values()
    bar = "#" * round(_BAR_WIDTH * last) if len(others) == 1 else ""
    return f"{end_s:8.1f} s  {shown}  {bar}".rstrip()


def _print_json_line(update: "Update") -> None:
    from nasion_edge.inference.live import State

    fields = {"state": update.value} if isinstance(update, State) else asdict(update)
    print(json.dumps({"type": type(update).__name__.lower(), **fields}), flush=True)
