"""Playing a recording as an LSL stream."""

import logging
import math
import threading
import time
from collections import deque

import numpy as np
import pylsl

from nasion_edge.channels.channel_names import require_eeg
from nasion_edge.recordings.recording import Recording
from nasion_edge.streams.markers import markers_of
from nasion_edge.streams.outlets import let_tail_drain, open_outlet
from nasion_edge.streams.source import SPEED_KEY, buffer_s_at, portable_labels
from nasion_protos.base.errors import InputError

log = logging.getLogger(__name__)

_CHUNK_WALL_S = 0.02
_POLL_S = 0.1


def play(
    recording: Recording,
    name: str,
    *,
    speed: float = 1.0,
    wait_for_consumer: bool = True,
    stop: threading.Event,
) -> float:
    """Publish the used channels as `name`, and the events as `name`-markers.

    Timestamps keep the recording's own spacing at any speed, so that a consumer sees the same
    gaps and marker positions as in the file. Returns the seconds of EEG that were played.
    """
    if not 0 < speed < math.inf:
        raise InputError(
            f"A speed of {speed:g} cannot be played. Give one above 0; 1 is real time."
        )
    require_eeg(recording.channels, str(recording.path))
    rate_hz = recording.rate_hz
    eeg = open_outlet(
        name,
        "EEG",
        portable_labels(recording.used_channels, {}),
        rate_hz,
        unit="microvolts",
        facts={SPEED_KEY: repr(speed)},
        buffer_s=buffer_s_at(speed),
    )
    markers = open_outlet(f"{name}-markers", "Markers", ["marker"], value_format=pylsl.cf_string)
    if wait_for_consumer:
        log.info('Stream "%s" is ready, and starts when a consumer connects.', name)
        while not eeg.wait_for_consumers(_POLL_S):
            if stop.is_set():
                return 0.0
    log.info('Playing %.0f s of EEG as "%s" at %g× speed.', recording.duration_s, name, speed)

    pending = deque(markers_of(recording.events))
    chunk_samples = math.ceil(min(_CHUNK_WALL_S * speed, recording.duration_s + 1) * rate_hz)
    origin, started, sent = pylsl.local_clock(), time.monotonic(), 0
    chunks = (
        (block.start_s + first / rate_hz, block.samples[:, first : first + chunk_samples])
        for block in recording.blocks()
        for first in range(0, block.samples.shape[1], chunk_samples)
    )

    def send_markers(until_s: float) -> None:
        while pending and pending[0][0] <= until_s:
            time_s, text = pending.popleft()
            markers.push_sample([text], origin + time_s)

    for start_s, samples in chunks:
        count = samples.shape[1]
        due = started + (sent + count) / rate_hz / speed  # by count: a gap is not waited out
        if stop.wait(min(due - time.monotonic(), threading.TIMEOUT_MAX)):
            break
        send_markers(start_s + count / rate_hz)
        eeg.push_chunk(samples.T, (origin + start_s + np.arange(count) / rate_hz).tolist())
        sent += count
    else:
        send_markers(math.inf)
    let_tail_drain(eeg)
    return sent / rate_hz
