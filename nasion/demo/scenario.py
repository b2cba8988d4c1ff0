"""The demo: three hospitals record, train one model, and a fourth place runs it live."""

import itertools
import json
import math
import secrets
import socket
import tempfile
import threading
import webbrowser
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from nasion.demo.bedside import Screen, Verdict, judge, monitor_address
from nasion.demo.hospitals import BEDSIDE, PATIENTS, SITES, Patient
from nasion.demo.processes import Command, Commands, Interrupted
from nasion_coordinator.admin.status import status
from nasion_coordinator.state.folder import open_folder
from nasion_protos.base.errors import InputError, NasionError

MODEL = "model.onnx"
BEDSIDE_FILE = "bedside.edf"
_COORDINATOR = "coordinator"
_ROUNDS = 10
_RECORDING_SPEED = 100
_BEDSIDE_SPEED, _WATCHED_SPEED = 10, 2
_STREAM_WAIT_S = 300

Say = Callable[[str], None]


def new_folder(out: Path | None) -> Path:
    """`out` if it is new or empty, else a new folder inside it. Nothing is ever overwritten."""
    if out is None:
        return Path(tempfile.mkdtemp(prefix="nasion-demo-"))
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: a file, not a folder. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)
    folder, numbers = out, itertools.count(2)
    while any(folder.iterdir()):
        with suppress(FileExistsError):
            (fresh := out / f"demo-{next(numbers)}").mkdir()
            folder = fresh
    return folder.absolute()


def run_demo(folder: Path, say: Say, stop: threading.Event, *, watch: bool = False) -> Verdict:
    """Raises Interrupted once `stop` is set. Every process has ended by the time it returns."""
    say("Nasion demo. All EEG here is synthetic, and nothing leaves this machine.")
    with closing(Commands(folder, stop)) as commands:
        _found_federation(commands, folder, say)
        _record(commands, folder, say)
        _train(commands, folder, say)
        return _watch(commands, folder, say, on_page=watch)


def _found_federation(commands: Commands, folder: Path, say: Say) -> None:
    port = _free_port()
    say(f"\n1. A coordinator starts on 127.0.0.1:{port}, and three hospitals join over mutual TLS.")

    def coordinator(verb: str, *arguments: object, name: str = "") -> Command:
        words = ("coordinator", verb, _COORDINATOR, *arguments)
        return commands.start(name or verb, *words, is_service=verb == "serve")

    commands.finish(coordinator("init", "--host", "127.0.0.1", "--port", port))
    coordinator("serve")
    # Submitted first, so that the coordinator builds the network while the sites record.
    settings = [f"federation.rounds={_ROUNDS}", f"federation.min_sites={len(SITES)}"]
    submit = coordinator("submit", "seizure", *(f"--set={setting}" for setting in settings))
    invitations = [coordinator("invite", site.place, name=f"invite-{site.place}") for site in SITES]
    commands.finish(submit, *invitations)
    commands.wait_until(lambda: _is_listening(port), "the coordinator to listen")

    joins = []
    for site, invitation in zip(SITES, invitations, strict=True):
        data = Path(f"{site.place}-eeg")
        (folder / data).mkdir()
        words = ("site", "join", site.place, "-", "--data", data, "--auto-approve")
        joins.append(commands.start(f"join-{site.place}", *words, stdin=invitation.output))
    commands.finish(*joins)
    for site, invitation in zip(SITES, invitations, strict=True):
        invitation.output.unlink()
        say(f"   {site.place:<6} {site}")


def _record(commands: Commands, folder: Path, say: Say) -> None:
    say(f"\n2. Each records two patients from live (LSL) streams, at {_RECORDING_SPEED}× speed.")
    recorders = []
    for patient in PATIENTS:
        stream = _replay(commands, folder, patient, f"amplifiers/{patient.subject}.edf")
        words = ("site", "record", patient.amplifier.place, "--subject", patient.subject)
        streams = ("--stream", stream, "--markers", f"{stream}-markers", "--wait", _STREAM_WAIT_S)
        options = ("--duration", patient.duration_s, "--json")
        recorders.append(commands.start(f"record-{patient.subject}", *words, *streams, *options))
    for patient, recorder in zip(PATIENTS, recorders, strict=True):
        commands.finish(recorder)
        recorded = json.loads(recorder.output.read_bytes())
        say(
            f"   {patient.amplifier.place:<6} {Path(recorded['path']).name}: "
            f"{recorded['duration_s']:.0f} s with {recorded['events']} marked seizures"
        )


def _train(commands: Commands, folder: Path, say: Say) -> None:
    say("\n3. They train one seizure detector. Only weight updates and counts leave a hospital.")
    for site in SITES:
        commands.start(f"run-{site.place}", "site", "run", site.place, is_service=True)
    say("   loading PyTorch and computing features")
    coordinator, shown = open_folder(folder / _COORDINATOR), 0

    def is_done() -> bool:
        nonlocal shown
        [study] = status(coordinator)["studies"]
        if study["state"] == "failed":
            raise NasionError(f"The demo's study failed: {study['note']} See {folder / 'logs'}.")
        for number in range(shown + 1, study["round"] + 1):
            say(f"   round {number} of {study['rounds']}")
        shown = study["round"]
        return study["state"] == "done"

    commands.wait_until(is_done, "the training")
    commands.finish(commands.start("export", "coordinator", "export", _COORDINATOR, "--out", MODEL))
    say(f"   Exported {MODEL} ({(folder / MODEL).stat().st_size / 1000:.0f} kB).")


def _watch(commands: Commands, folder: Path, say: Say, *, on_page: bool) -> Verdict:
    speed = _WATCHED_SPEED if on_page else _BEDSIDE_SPEED
    say(f"\n4. The model watches a new patient live, at {speed}× speed.")
    say(f"   No hospital has this montage: {BEDSIDE.amplifier}.")
    say("   Three artefacts come before the seizure. They must raise no alarm.")
    stream = _replay(commands, folder, BEDSIDE, BEDSIDE_FILE, speed)
    options = ["--monitor", "--log=events"] if on_page else [f"--duration={BEDSIDE.duration_s}"]
    words = ("live", MODEL, "--stream", f"name={stream},bed=demo-bed", "--wait", _STREAM_WAIT_S)
    live = commands.start("live", *words, "--json", *options, is_service=on_page)
    [seizure] = BEDSIDE.seizures
    screen = Screen(live.output, BEDSIDE, say)
    if on_page:
        commands.wait_until(lambda: bool(monitor_address(live.output)), "the page")
        say(f"   The monitor page is at {(address := monitor_address(live.output))}")
        threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
    say(f"\n     time  {'probability of seizure':<35}  truth")

    def is_over() -> bool:
        has_ended = live.has_ended
        screen.refresh()
        return has_ended or (on_page and screen.reached_s >= BEDSIDE.duration_s)

    commands.wait_until(is_over, "the live stream")
    if on_page:
        say("\n   The stream has ended. Review the alarm on the page, and end with Ctrl-C.")
        with suppress(Interrupted):
            commands.wait_until(lambda: False, "Ctrl-C", patience_s=math.inf)
    return judge(screen.raised_s, seizure)


def _replay(
    commands: Commands, folder: Path, patient: Patient, file: str, speed: int = _RECORDING_SPEED
) -> str:
    """Start the patient's amplifier, under a name that no other demo uses."""
    patient.write_edf(folder / file)
    stream = f"demo-{patient.subject}-{secrets.token_hex(4)}"
    commands.start(f"replay-{patient.subject}", "replay", file, "--name", stream, "--speed", speed)
    return stream


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex(("127.0.0.1", port)) == 0
