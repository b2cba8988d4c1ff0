"""`nasion replay` and `nasion live`."""

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nasion.cli.interruption import stop_on_signals
from nasion.cli.local.predict import AuthorityOption, SignerOption
from nasion.cli.read_options import ChannelsOption, RateOption, UnitOption, read_options
from nasion_protos.base.errors import InputError

if TYPE_CHECKING:
    from nasion_edge.recordings.recording import Recording

log = logging.getLogger(__name__)

DEFAULT_WAIT_S = 10.0
_SELECTING = "An LSL stream of EEG: its name, or conditions as in type=EEG,host=ward-3,bed=4."


def _above_zero(value: float | None) -> float | None:
    if value is not None and not value > 0:
        raise typer.BadParameter("give a number above 0.")
    return value


StreamOption = Annotated[str, typer.Option(metavar="NAME", help=_SELECTING)]
StreamsOption = Annotated[
    list[str], typer.Option("--stream", metavar="NAME", help=f"{_SELECTING} One per bed.")
]
MonitorFlag = Annotated[bool, typer.Option("--monitor", help="Serve the monitor page.")]
PortOption = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, max=65535, help="The page's port; by default any free one."),
]
PublishFlag = Annotated[bool, typer.Option(help="Put probabilities and alarms on LSL.")]
JsonLinesFlag = Annotated[bool, typer.Option("--json", help="Print a JSON object per line.")]
DurationOption = Annotated[
    float | None,
    typer.Option(metavar="S", callback=_above_zero, help="End after this many seconds of EEG."),
]
WaitOption = Annotated[
    float | None,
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
    from nasion_edge.recordings.archive.folder import read_recording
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
    streams: StreamsOption,
    monitor: MonitorFlag = False,
    port: PortOption = None,
    logs: Annotated[
        Path | None, typer.Option("--log", metavar="DIR", help="Keep a log of events here.")
    ] = None,
    calibrate: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="The same person, to start the baseline. Repeatable."),
    ] = None,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    duration: DurationOption = None,
    wait: WaitOption = None,
    publish: PublishFlag = True,
    authority: AuthorityOption = None,
    signed_by: SignerOption = None,
    as_json: JsonLinesFlag = False,
) -> None:
    """Run a model on LSL streams, and publish NAME-probabilities and NAME-events."""
    from nasion.cli.bed_output import Terminal
    from nasion_edge.bedside.all_beds import Page, open_beds
    from nasion_edge.bedside.stay_files import Destinations
    from nasion_edge.bedside.stream_loop import StreamSettings
    from nasion_edge.inference.signed_models import load_checked_model

    if calibrate and len(streams) > 1:
        raise InputError("--calibrate is one person's recording. Give it with one --stream only.")
    with stop_on_signals() as stop:
        loaded = load_checked_model(model, authority, signed_by)
        terminal = Terminal(len(streams), as_json=as_json)
        stream_settings = StreamSettings(
            read_options(channels, unit, None),
            _calibration(calibrate, channels) if calibrate else (),
            # One empty bed must not end the watch over the others.
            wait or (DEFAULT_WAIT_S if len(streams) == 1 else math.inf),
            duration or math.inf,
            publish,
        )
        page = Page(port or 0) if monitor or port else None
        log.info("Research software, not a medical device. Ctrl-C ends it.")
        with open_beds(
            loaded,
            streams,
            stream_settings,
            Destinations(logs),
            page,
            stop=stop,
            show=terminal.show,
        ) as ward:
            if ward.address:
                terminal.announce(ward.address)
            while not ward.is_over(0.5):  # in short waits, since Windows interrupts none
                pass


def _calibration(files: list[Path], channels: Path | None) -> "list[Recording]":
    from nasion_edge.inference.prediction_files import open_eeg

    # --unit is about the stream. A file states its own, or has it in a nasion.toml.
    return [open_eeg(file, read_options(channels, None, None)) for file in files]
