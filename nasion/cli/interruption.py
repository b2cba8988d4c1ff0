"""Letting a long-running command end in good order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def _stop_signals() -> list[signal.Signals]:
    """Ctrl-C, SIGTERM, Ctrl-Break, and the terminal closing."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    for name in ("SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
            numbers.append(number)
    return numbers


def interrupt_on_signals() -> None:
    """From now on, every signal to stop raises KeyboardInterrupt, as Ctrl-C does."""
    for number in _stop_signals():
        signal.signal(number, signal.default_int_handler)


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """An event that is set by any signal to stop."""
    stop = threading.Event()

    def request_stop(*_: object) -> None:
        # From another thread: the interrupted one may hold the event's lock.
        threading.Thread(target=stop.set).start()

    previous = {number: signal.signal(number, request_stop) for number in _stop_signals()}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
