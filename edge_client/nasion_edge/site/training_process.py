"""Training beside the bedside: in a process that yields to all others, and outlives none."""

import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil

log = logging.getLogger(__name__)

_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 300.0
_TIME_TO_STOP_S = 10.0
_LOWEST_PRIORITY = 19


class TrainingProcess:
    """The parent's side. The command gets the parent's process id as its last argument."""

    def __init__(self, command: Sequence[str]) -> None:
        self._command = [*command, str(os.getpid())]
        self._process: subprocess.Popen[bytes] | None = None
        self._retry_s = _FIRST_RETRY_S
        self._start_at = 0.0

    def keep_running(self) -> None:
        now = time.monotonic()
        if self._process and (code := self._process.poll()) is not None:
            if now - self._start_at > _LONGEST_RETRY_S:
                self._retry_s = _FIRST_RETRY_S
            log.warning("Training ended (%d), and starts again in %g s.", code, self._retry_s)
            self._process, self._start_at = None, now + self._retry_s
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
        if self._process is None and now >= self._start_at:
            # systemd listens to the parent alone.
            environment = {k: v for k, v in os.environ.items() if k != "NOTIFY_SOCKET"}
            self._process = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, env=environment
            )

    def close(self) -> None:
        if self._process:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_TIME_TO_STOP_S)
            self._process.kill()
            self._process.wait()


def lower_priority(parent_id: int) -> None:
    """The child's side. Call it first, since only later threads inherit the priority."""
    lowest = psutil.IDLE_PRIORITY_CLASS if sys.platform == "win32" else _LOWEST_PRIORITY
    psutil.Process().nice(lowest)
    threading.Thread(target=_end_with, args=[parent_id], daemon=True).start()


def _end_with(parent_id: int) -> None:
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    os._exit(1)  # a site may be killed at any instant
