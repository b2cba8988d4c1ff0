"""Real LSL outlets and replays for tests."""

import secrets
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pylsl

from nasion_edge.recordings.archive.folder import read_recording
from nasion_edge.streams.player import play


def unique_name():
    return f"test-{secrets.token_hex(4)}"


class Amplifier:
    """A plain pylsl outlet, as a vendor's program would open it."""

    def __init__(self, labels, rate_hz=100, *, name=None, count=None, kind="float32", **metadata):
        self.name, self.rate_hz = name or unique_name(), rate_hz
        source_id = metadata.pop("source_id", "serial-1")
        subject = metadata.pop("subject", None)
        stream = pylsl.StreamInfo(self.name, "EEG", count or len(labels), rate_hz, kind, source_id)
        channels = stream.desc().append_child("channels")
        for index, label in enumerate(labels):
            channel = channels.append_child("channel")
            channel.append_child_value("label", label)
            for key, values in ({"unit": "microvolts"} | metadata).items():
                channel.append_child_value(
                    key, values if isinstance(values, str) else values[index]
                )
        if subject:
            stream.desc().append_child("subject").append_child_value("id", subject)
        self.outlet = pylsl.StreamOutlet(stream)
        self.clock = pylsl.local_clock()

    def await_consumer(self):
        assert self.outlet.wait_for_consumers(60)

    def send(self, samples, *, true_rate_hz=None):
        """Push (channels, samples), stamped on from the last ones. Returns the stamps."""
        rate_hz = true_rate_hz or self.rate_hz
        stamps = self.clock + np.arange(samples.shape[1]) / rate_hz
        self.clock += samples.shape[1] / rate_hz
        self.outlet.push_chunk(samples.T, stamps.tolist())
        return stamps

    def unplug(self):
        del self.outlet


@contextmanager
def in_background(function, *arguments, **options):
    """Yields the call's future and its `stop` event, which is set on leaving."""
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(function, *arguments, stop=stop, **options)
        try:
            yield future, stop
        finally:
            stop.set()
        future.result(60)


@contextmanager
def replaying(path, *, speed=100):
    name = unique_name()
    with in_background(play, read_recording(path), name, speed=speed):
        yield name
