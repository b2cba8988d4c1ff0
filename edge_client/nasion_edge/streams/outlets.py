"""Publishing LSL streams."""

import secrets
import time
from collections.abc import Mapping, Sequence

import pylsl

from nasion_edge.streams.receiver import BUFFER_S
from nasion_protos.base.errors import InputError, NasionError

_TAIL_S = 2.0


def open_outlet(
    name: str,
    kind: str,
    labels: Sequence[str],
    rate_hz: float = pylsl.IRREGULAR_RATE,
    *,
    value_format: int = pylsl.cf_float32,
    unit: str = "none",
    facts: Mapping[str, str] | None = None,
    buffer_s: int = BUFFER_S,
) -> pylsl.StreamOutlet:
    """An outlet with channel metadata. `facts` go under <nasion> in its description."""
    if not name or not name.isprintable() or name != name.strip():
        raise InputError(f'"{name}" cannot name a stream. Use printable text, such as "bed-4".')
    # A source id of its own keeps an inlet from taking this stream for an earlier one, recovered.
    source_id = f"nasion-{secrets.token_hex(6)}"
    stream = pylsl.StreamInfo(name, kind, len(labels), rate_hz, value_format, source_id)
    stream.set_channel_labels(list(labels))
    stream.set_channel_types(kind)
    stream.set_channel_units(unit)
    section = stream.desc().append_child("nasion")
    for key, value in (facts or {}).items():
        section.append_child_value(key, value)
    try:
        return pylsl.StreamOutlet(stream, max_buffered=buffer_s)
    except RuntimeError as error:
        raise NasionError(
            f'LSL could not publish "{name}". Close unused streams, and check lsl_api.cfg.'
        ) from error


def let_tail_drain(outlet: pylsl.StreamOutlet) -> None:
    """Give consumers time to fetch the last samples: LSL cannot say when they have them."""
    deadline = time.monotonic() + _TAIL_S
    while outlet.have_consumers() and time.monotonic() < deadline:
        time.sleep(0.05)
