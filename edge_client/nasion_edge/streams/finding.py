"""Finding one LSL stream by its name."""

import threading
import time
from collections.abc import Sequence

import pylsl

from nasion_protos.errors import InputError

_LISTEN_S = 1.0  # long enough for the multicast query, and then the one to known peers
_MOST_LISTED = 12


def visible_streams() -> list[pylsl.StreamInfo]:
    # Asking for all of them keeps a user's text out of LSL's query language, and waits for a
    # second stream of the same name to answer.
    return pylsl.resolve_streams(_LISTEN_S)


def find_stream(name: str, wait_s: float, stop: threading.Event | None = None) -> pylsl.StreamInfo:
    """The only stream of this name. Gives up after `wait_s`, or once `stop` is set."""
    return only_match(name, wait_for_names([name], wait_s, stop))


def wait_for_names(
    names: Sequence[str], wait_s: float, stop: threading.Event | None = None
) -> list[pylsl.StreamInfo]:
    """All visible streams, as soon as each of these names is among them."""
    deadline = time.monotonic() + wait_s
    while True:
        seen = visible_streams()
        found = {stream.name() for stream in seen}
        missing = [name for name in names if name not in found]
        if not missing:
            return seen
        if stop and stop.is_set():
            raise StoppedWaiting
        if time.monotonic() >= deadline:
            raise InputError(_not_found(missing[0], wait_s, seen))


def only_match(name: str, seen: Sequence[pylsl.StreamInfo]) -> pylsl.StreamInfo:
    matches = [stream for stream in seen if stream.name() == name]
    if len(matches) > 1:
        raise InputError(
            f'{len(matches)} LSL streams are named "{name}", and one may be another patient: '
            f"{_listed(matches)}. Give each amplifier its own stream name."
        )
    return matches[0]


class StoppedWaiting(Exception):
    """The caller asked to stop before the stream appeared."""


def _not_found(name: str, wait_s: float, seen: Sequence[pylsl.StreamInfo]) -> str:
    seen = [stream for stream in seen if stream.name() != f"{name}-probabilities"]  # our own
    others = f"Seen: {_listed(seen)}." if seen else "No other stream was seen."
    return (
        f'No LSL stream named "{name}" appeared within {wait_s:g} s. {others} '
        "Check the name, and that the stream is running. If it is on another machine, "
        "add that machine to KnownPeers in lsl_api.cfg."
    )


def _listed(streams: Sequence[pylsl.StreamInfo]) -> str:
    lines = sorted(
        f'"{stream.name()}" ({stream.type() or "no type"}, {stream.channel_count()} channels, '
        f'source "{stream.source_id()}" on {stream.hostname()})'
        for stream in streams
    )
    more = f" and {len(lines) - _MOST_LISTED} more" if len(lines) > _MOST_LISTED else ""
    return ", ".join(lines[:_MOST_LISTED]) + more
