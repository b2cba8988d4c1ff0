"""Watching a stream in a thread, and collecting what it reports."""

from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from nasion_edge.bedside.observations import Window
from nasion_edge.bedside.stream_loop import watch_stream
from tests.support.commands import wait_for
from tests.support.lsl_streams import in_background


def always(model, seizure):
    """The same study, with weights that give one answer. None makes it fail."""

    def run(_, feed):
        windows = len(next(iter(feed.values())))
        return [np.tile(np.float32([1 - seizure, seizure]), (windows, 1))]

    return replace(model, session=SimpleNamespace(get_inputs=model.session.get_inputs, run=run))


@contextmanager
def watching(model, name, *stream_settings, **options):
    """Yields the updates, and a function that waits for so many windows."""
    updates = []
    with in_background(
        watch_stream, model, name, *stream_settings, on_update=updates.append, **options
    ) as call:

        def windows(count):
            wait_for(lambda: len(of_kind(Window, updates)) >= count or call[0].done())
            return of_kind(Window, updates)

        yield updates, windows


def of_kind(kind, updates):
    return [update for update in updates if isinstance(update, kind)]


def seizure_probabilities(windows):
    return [w.probabilities["seizure"] if w.probabilities else np.nan for w in windows]
