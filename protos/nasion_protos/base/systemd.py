"""Talking to systemd, where it has started this process. Anywhere else, this does nothing."""

import os
import socket
import sys
import time
from contextlib import suppress


def notify(message: str) -> None:
    if sys.platform == "linux" and (address := os.environ.get("NOTIFY_SOCKET")):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


class Watchdog:
    """Feed it as often as is handy. It tells systemd well within half of the interval."""

    def __init__(self) -> None:
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        self._every_s = int(microseconds) / 4e6 if microseconds.isdecimal() else None
        self._due = 0.0

    def feed(self) -> None:
        if self._every_s and time.monotonic() >= self._due:
            self._due = time.monotonic() + self._every_s
            notify("WATCHDOG=1")


def writes_to_journal() -> bool:
    """The variable is also inherited by processes whose stderr goes elsewhere."""
    if not (stream := os.environ.get("JOURNAL_STREAM")):
        return False
    status = os.fstat(2)
    return stream == f"{status.st_dev}:{status.st_ino}"
