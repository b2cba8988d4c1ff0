"""Finding the one LSL stream that a selector means."""

import threading
import time
from collections.abc import Sequence

import pylsl

from nasion_edge.streams.selector import Selector, parse_selector
from nasion_protos.base.errors import InputError

_LISTEN_S = 1.0  # long enough for the multicast query, and then the one to known peers
_MOST_LISTED = 12


def visible_streams() -> list[pylsl.StreamInfo]:
    # Asking for all of them keeps a user's text out of LSL's query language, and waits for a
    # second stream of the same name to answer.
    return pylsl.resolve_streams(_LISTEN_S)


def find_stream(text: str, wait_s: float) -> pylsl.StreamInfo:
    selector = parse_selector(text)
    return only_match(selector, wait_for_streams([selector], wait_s))


def wait_for_streams(
    selectors: Sequence[Selector], wait_s: float, stop: threading.Event | None = None
) -> list[pylsl.StreamInfo]:
    """All visible streams, as soon as each selector has a match among them."""
    deadline = time.monotonic() + wait_s
    while True:
        seen = visible_streams()
        missing = [each for each in selectors if not any(map(each.matches, seen))]
        if not missing:
            return seen
        if stop and stop.is_set():
            raise StoppedWaiting
        if time.monotonic() >= deadline:
            raise InputError(not_found(missing[0], f"appeared within {wait_s:g} s", seen))


def only_match(selector: Selector, seen: Sequence[pylsl.StreamInfo]) -> pylsl.StreamInfo:
    matches = [*filter(selector.matches, seen)]
    if len(matches) > 1:
        raise InputError(
            f"There are {len(matches)} LSL streams {selector}, and one may be another patient: "
            f"{_listed(matches)}. Choose by source_id= or host=, or give each its own name."
        )
    return matches[0]


class StoppedWaiting(Exception):
    """The caller asked to stop before the stream appeared."""


def not_found(selector: Selector, when: str, seen: Sequence[pylsl.StreamInfo]) -> str:
    results = ("-probabilities", "-events")
    seen = [stream for stream in seen if not stream.name().endswith(results)]
    others = f"Seen: {_listed(seen)}." if seen else "No other stream was seen."
    return (
        f"No LSL stream {selector} {when}. {others} "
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
