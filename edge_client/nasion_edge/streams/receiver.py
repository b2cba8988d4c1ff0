"""Taking samples from an LSL stream as they arrive."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pylsl
from numpy.typing import NDArray
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import NasionError

log = logging.getLogger(__name__)

BUFFER_S = 360
_ANSWER_S = 10.0
_POLL_S = 0.1
_MOST_HELD_BYTES = 2**27
_MOST_PULLED = 1024
_SAME_CLOCK_S = 0.005


class StreamLost(NasionError):
    """The stream's outlet has gone, or does not answer."""


def full_description(stream: pylsl.StreamInfo) -> pylsl.StreamInfo:
    """The stream with its channel metadata. This does not subscribe to its samples."""
    with _answering(stream):
        return pylsl.StreamInlet(stream, max_buflen=1, recover=False).info(_ANSWER_S)


def clock_offset_of(stream: pylsl.StreamInfo) -> float:
    with _answering(stream):
        return pylsl.StreamInlet(stream, max_buflen=1, recover=False).time_correction(_ANSWER_S)


@contextmanager
def _answering(stream: pylsl.StreamInfo) -> Iterator[None]:
    try:
        yield
    except (LostError, LslTimeoutError) as error:
        raise StreamLost(
            f'Stream "{stream.name()}" on {stream.hostname()} was seen, but does not answer. '
            "Check that it still runs, and that no firewall blocks TCP ports 16572 to 16604."
        ) from error


class Receiver:
    """One subscription, drained by a thread of its own.

    LSL's own recovery is off, since it would silently switch to any look-alike stream. Without
    it, liblsl discards unread samples when an outlet closes, so none is left waiting there.
    """

    def __init__(self, stream: pylsl.StreamInfo, *, buffer_s: int = BUFFER_S) -> None:
        self._name = stream.name()
        self._on_this_host = stream.hostname() == socket.gethostname()
        self._inlet = pylsl.StreamInlet(stream, buffer_s, recover=False, as_numpy=True)
        self._held: list[tuple[NDArray[Any], Floats]] = []
        self._held_bytes = 0
        self._pulled = self._taken = self._wake_at = 0
        self._failure: Exception | None = None
        self._changed = threading.Condition()
        self._closing = False
        self._offset_s = 0.0
        with _answering(stream):
            self._measure_offset()
            self._inlet.open_stream(_ANSWER_S)
        self._thread = threading.Thread(target=self._drain, name="lsl-receiver", daemon=True)
        self._thread.start()

    def take(self, timeout_s: float, wanted: int = 1) -> tuple[NDArray[Any], Floats]:
        """All that has arrived: (samples, channels) values, and the sender's timestamps.

        Waits for a first sample, and raises StreamLost only once every sample was taken. Fewer
        than `wanted` are handed over only every 0.1 s, which spares the processor.
        """
        self._wake_at = self._taken + wanted
        with self._changed:
            self._changed.wait_for(lambda: self._held or self._failure, timeout_s)
            held, self._held, self._held_bytes = self._held, [], 0
            failure = self._failure
            self._changed.notify_all()
        if held:
            values, stamps = zip(*held, strict=True)
            self._taken += sum(map(len, stamps))
            return np.concatenate(values), np.concatenate(stamps)
        if isinstance(failure, LostError):
            raise StreamLost(f'Stream "{self._name}" has ended.')
        if failure:
            raise NasionError(f'Stream "{self._name}" failed ({failure}). Restart it.') from failure
        return np.empty((0, self._inlet.channel_count)), np.empty(0)

    def clock_offset_s(self) -> float:
        """What to add to the sender's timestamps to get this machine's LSL clock."""
        with suppress(LostError, LslTimeoutError):
            self._offset_s = self._inlet.time_correction(0.0)
        # On one machine there is one clock, and the estimate is only noise.
        return 0.0 if self._on_this_host and abs(self._offset_s) < _SAME_CLOCK_S else self._offset_s

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()
        del self._inlet  # pylsl disconnects only when the object goes

    def _measure_offset(self) -> None:
        try:
            self._offset_s = self._inlet.time_correction(_ANSWER_S)
        except LslTimeoutError:
            log.warning(
                'The clock of stream "%s" cannot be read, so its timestamps are taken as they '
                "are. Open UDP ports 16571 to 16604 in its firewall.",
                self._name,
            )

    def _drain(self) -> None:
        try:
            while not self._closing:
                lacking = min(max(1, self._wake_at - self._pulled), _MOST_PULLED)
                values, stamps = self._inlet.pull_chunk(_POLL_S, _MOST_PULLED, min_samples=lacking)
                self._pulled += len(stamps)
                if len(stamps):
                    self._hold(values, stamps)
        except Exception as error:  # raised again by take(), in the caller's thread
            with self._changed:
                self._failure = error.with_traceback(None)
                self._changed.notify_all()

    def _hold(self, values: NDArray[Any], stamps: Floats) -> None:
        with self._changed:
            # When full, LSL's buffer takes over, and what that drops shows as a gap.
            self._changed.wait_for(lambda: self._held_bytes < _MOST_HELD_BYTES or self._closing)
            self._held.append((values, stamps))
            self._held_bytes += values.nbytes + stamps.nbytes
            self._changed.notify_all()
