"""Recordings to review, and a review's server without its page."""

import json
import threading
from contextlib import contextmanager

import numpy as np

from nasion.demo.synthetic import synthesize
from nasion_edge.inference.model import load_model
from nasion_edge.recordings.options import NO_OPTIONS
from nasion_edge.review.recordings import listing_at
from nasion_edge.review.server import Station
from nasion_protos.base.electrodes import TEN_TWENTY, positions
from tests.support.commands import wait_for

RATE_HZ = 128


def seizures_on(side, duration_s, seizures, *, seed=0):
    """10-20 EEG whose synthetic seizures begin on that side: mirrored, if they did not."""
    quiet = synthesize(TEN_TWENTY, RATE_HZ, duration_s, seed=seed)
    samples = synthesize(TEN_TWENTY, RATE_HZ, duration_s, seizures=seizures, seed=seed)
    onset_s, length_s = seizures[0]
    early = (samples - quiet)[:, : round((onset_s + length_s / 10) * RATE_HZ)]
    places = np.array([positions()[name] for name in TEN_TWENTY])
    if (places[early.std(axis=1).argmax(), 0] < 0) == (side == "left"):
        return samples
    return samples[(places * [-1, 1, 1] @ places.T).argmax(axis=1)]


def station_for(model, path, cache):
    return Station(load_model(model), listing_at(path, NO_OPTIONS, cache), cache, "reader")


def asked(station, path, **body):
    reply = station.post(path, json.dumps(body).encode()) if body else station.get(path)
    return json.loads(reply.content)


@contextmanager
def analysing(station):
    stop = threading.Event()
    (thread := threading.Thread(target=station.analyser.run, args=[stop])).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def analysed(station, **waiting):
    with analysing(station):
        wait_for(lambda: all(each.progress == 1 for each in station.analyser.statuses), **waiting)
    return station
