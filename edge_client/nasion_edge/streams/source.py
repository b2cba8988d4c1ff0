"""What an LSL stream says about itself, checked."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pylsl

from nasion_edge.channels.channel import Channel
from nasion_edge.channels.channel_names import identify_channels, may_be_eeg, require_eeg
from nasion_edge.channels.units import is_unstated, microvolts_per, overriding_scale
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.streams.receiver import BUFFER_S, full_description
from nasion_protos.base.errors import InputError

SPEED_KEY = "replay_speed"
_FASTEST_HZ = 100_000
_LONGEST_BUFFER_S = 3600
_EDF_LABEL = re.compile(r"[ -~]{1,16}")
_SHORT_REFERENCES = {"average": "AVG", "linked-ears": "LE", "linked-mastoids": "LM"}


@dataclass(frozen=True)
class Source:
    stream: pylsl.StreamInfo
    where: str
    rate_hz: float
    channels: tuple[Channel, ...]
    scales: tuple[float | None, ...]
    """Microvolts per value of each channel; None if it is not a voltage."""
    replay_speed: float | None
    """Set by `nasion replay`, whose timestamps are exact."""
    notes: tuple[str, ...]
    subject: str = field(default="", repr=False)
    """What the stream says of its subject. It is only compared, and never stored or shown."""

    @property
    def used_channels(self) -> tuple[Channel, ...]:
        return tuple(channel for channel in self.channels if channel.used)

    def continues(self, earlier: "Source") -> bool:
        """Whether this is the same amplifier, set up the same way for the same subject."""
        now, before = (
            (s.stream.source_id() or s.stream.uid(), s.rate_hz, s.channels, s.scales, s.subject)
            for s in (self, earlier)
        )
        return now == before


def buffer_s_at(speed: float) -> int:
    """Seconds of signal for LSL to buffer: a fast replay needs more to outlast the same stall."""
    return math.ceil(min(max(BUFFER_S, 30 * speed), _LONGEST_BUFFER_S))


def eeg_source(stream: pylsl.StreamInfo, options: ReadOptions) -> Source:
    source = read_source(stream, options)
    require_eeg(source.channels, source.where)
    return source


def read_source(stream: pylsl.StreamInfo, options: ReadOptions) -> Source:
    """Any regular numeric stream, even one with no known electrode."""
    where, rate_hz = f'stream "{stream.name()}"', stream.nominal_srate()
    if stream.channel_format() == pylsl.cf_string or not 0 < rate_hz <= _FASTEST_HZ:
        problem = "text" if stream.channel_format() == pylsl.cf_string else "no regular sample rate"
        raise InputError(f"{where}: it has {problem}, so it is not EEG. Name the EEG stream.")
    described = full_description(stream)
    description = described.desc()
    labels, kinds, units = _channel_metadata(description, stream.channel_count(), where)
    stated = [_microvolts_per(unit) for unit in units]
    faults = {
        index: f'its unit "{unit}" is not a voltage; give --unit if it is one'
        for index, unit in enumerate(units)
        if not (options.unit or stated[index] or is_unstated(unit))
    }
    channels = identify_channels(labels, kinds=kinds, channel_map=options.channels, faults=faults)

    scales, assumed = list(stated), False
    for index, channel in enumerate(channels):
        if may_be_eeg(channel) and options.unit:
            scales[index] = overriding_scale(options.unit)
        elif may_be_eeg(channel) and is_unstated(units[index]):
            scales[index], assumed = 1.0, True
    notes = [
        "The stream states no unit, so µV is assumed. If that is wrong, give --unit."
    ] * assumed
    speed = _positive(description.child("nasion").child_value(SPEED_KEY))
    subject = "".join(re.findall(r"<subject>.*</subject>", described.as_xml(), re.DOTALL))
    return Source(stream, where, rate_hz, channels, tuple(scales), speed, tuple(notes), subject)


def portable_labels(channels: Sequence[Channel], channel_map: Mapping[str, str]) -> list[str]:
    """EDF labels from which a reader that uses `channel_map` gets these same channels.

    A channel keeps its own label if that will do, and is otherwise named by its electrodes.
    """

    def misread(labels: Sequence[str]) -> list[bool]:
        read = identify_channels(labels, channel_map=channel_map)
        return [
            not (found.used and _EDF_LABEL.fullmatch(found.label))
            or (found.electrode, found.reference) != (meant.electrode, meant.reference)
            for found, meant in zip(read, channels, strict=True)
        ]

    own = [channel.label for channel in channels]
    plain = [_plain_label(channel) for channel in channels]
    mixed = [new if bad else old for old, new, bad in zip(own, plain, misread(own), strict=True)]
    for labels in (mixed, plain, [f"EEG {label}" for label in plain]):
        if not any(misread(labels)):
            return labels
    raise InputError("The channel maps contradict each other. Keep one, and remove the other.")


def _plain_label(channel: Channel) -> str:
    reference = channel.reference and _SHORT_REFERENCES.get(channel.reference, channel.reference)
    return "-".join(filter(None, [channel.electrode, reference]))


def _channel_metadata(
    description: pylsl.info.XMLElement, count: int, where: str
) -> tuple[list[str], list[str], list[str]]:
    """Labels, kinds and units. A channel with no label is "Ch" and its number."""
    rows = []
    node = description.child("channels").child("channel")
    while not node.empty():
        label = node.child_value("label").strip() or node.child_value("name").strip()
        rows.append((label, node.child_value("type").strip(), node.child_value("unit").strip()))
        node = node.next_sibling("channel")
    if rows and len(rows) != count:
        raise InputError(
            f"{where}: it describes {len(rows)} channels but sends {count}, so no label can be "
            "trusted. Correct the channel list in the program that publishes it."
        )
    labels, kinds, units = zip(*rows or [("", "", "")] * count, strict=True)
    return [label or f"Ch{n}" for n, label in enumerate(labels, 1)], list(kinds), list(units)


def _microvolts_per(unit: str) -> float | None:
    if re.fullmatch(r"0|-[369]", unit):  # MNE-LSL gives the volt's power of ten
        return 10.0 ** (int(unit) + 6)
    return microvolts_per(unit)


def _positive(text: str) -> float | None:
    try:
        return float(text) if 0 < float(text) < math.inf else None
    except ValueError:
        return None
