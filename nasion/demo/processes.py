"""Running real `nasion` commands, and leaving none behind."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from nasion_protos.base.errors import NasionError

_POLL_S = 0.1
_PATIENCE_S = 600.0
_TIME_TO_STOP_S = 15.0


class Interrupted(Exception):
    """The user asked the demo to stop."""


@dataclass(frozen=True)
class Command:
    name: str
    process: subprocess.Popen[bytes]
    output: Path
    log: Path
    is_service: bool

    @property
    def has_ended(self) -> bool:
        return self.process.poll() is not None


class Commands:
    """Every wait also watches `stop` and all the other commands, so that nothing hangs."""

    def __init__(self, folder: Path, stop: threading.Event) -> None:
        self._folder = folder
        self._stop = stop
        self._started: list[Command] = []
        self._environment = os.environ | {
            "LSLAPICFG": str(Path(__file__).with_name("lsl_api.cfg")),
            "NASION_CACHE": str(folder / "cache"),
            "ORT_DISABLE_TELEMETRY": "1",
            "PYTHONIOENCODING": "utf-8",
            # A dozen processes share the cores, and none has work for a second thread.
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
        (folder / "logs").mkdir()

    def start(
        self, name: str, *arguments: object, stdin: Path | None = None, is_service: bool = False
    ) -> Command:
        """A service is a command that must not end by itself."""
        self._require_health()
        output, log = (self._folder / "logs" / f"{name}.{kind}" for kind in ("out", "log"))
        with (
            (stdin or Path(os.devnull)).open("rb") as given,
            output.open("wb") as stdout,
            log.open("wb") as stderr,
        ):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "nasion", *map(str, arguments)],
                cwd=self._folder,
                env=self._environment,
                stdin=given,
                stdout=stdout,
                stderr=stderr,
            )
        self._started.append(Command(name, process, output, log, is_service))
        return self._started[-1]

    def finish(self, *commands: Command) -> None:
        names = ", ".join(command.name for command in commands)
        self.wait_until(lambda: all(command.has_ended for command in commands), names)

    def wait_until(
        self, condition: Callable[[], bool], what: str, patience_s: float = _PATIENCE_S
    ) -> None:
        deadline = time.monotonic() + patience_s
        while True:
            met = condition()
            self._require_health()
            if met:
                return
            if time.monotonic() > deadline:
                raise NasionError(
                    f"The demo waited {patience_s:g} s for {what}. "
                    f"See the logs in {self._folder / 'logs'}."
                )
            self._stop.wait(_POLL_S)

    def close(self) -> None:
        for command in self._started:
            command.process.terminate()
        deadline = time.monotonic() + _TIME_TO_STOP_S
        for command in self._started:
            try:
                command.process.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                command.process.kill()
                command.process.wait()

    def _require_health(self) -> None:
        failed = [
            c for c in self._started if c.has_ended and (c.is_service or c.process.returncode)
        ]
        # Ctrl-C reaches the commands too, and one may be seen to end before `stop` is set.
        if self._stop.wait(0.5 if failed else 0):
            raise Interrupted
        if failed:
            command = failed[0]
            lines = command.log.read_text("utf-8", "replace").strip().splitlines()
            raise NasionError(
                f"The demo's {command.name} ended with exit code {command.process.returncode}. "
                f"See {command.log}, which ends:\n" + "\n".join(lines[-3:])
            )
