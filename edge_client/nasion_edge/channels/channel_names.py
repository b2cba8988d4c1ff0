"""From the labels of a file or a stream to electrodes and references."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

from nasion_edge.channels.channel import Channel
from nasion_edge.channels.label_grammar import (
    NOT_EEG,
    other_kind,
    other_signal,
    pair_in,
    reference_named,
)
from nasion_edge.channels.numbered_caps import numbering_of
from nasion_protos.base.electrodes import EARS, positions
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded

UNKNOWN = "unknown electrode"
NUMBERED = "a number, not a 10-20 name"


def identify_channels(
    labels: Sequence[str],
    *,
    kinds: Sequence[str | None] | None = None,
    channel_map: Mapping[str, str] = MappingProxyType({}),
    faults: Mapping[int, str] = MappingProxyType({}),
    references: Sequence[str] = (),
) -> tuple[Channel, ...]:
    """One channel for each label. The map outranks the declared kinds, and they the labels.

    `faults` gives, by place, the reasons to leave out channels whatever they are called.
    `references` are declared apart from the labels, and serve the labels that name none.
    """
    mapped = {folded(label): name for label, name in channel_map.items()}
    numbering = numbering_of(labels)
    channels = []
    for index, (label, kind) in enumerate(zip(labels, kinds or [None] * len(labels), strict=True)):
        if folded(label) in mapped:
            channel = _as_mapped(label, mapped[folded(label)])
        elif other := other_kind(kind):
            # A trigger channel is often declared as no more than "misc".
            channel = Channel(
                label, left_out=other if other != NOT_EEG else other_signal(label) or other
            )
        elif index in numbering.electrodes:
            electrode = numbering.electrodes[index]
            channel = Channel(label, electrode, left_out=None if electrode else NUMBERED)
        elif pair := pair_in(label):
            channel = Channel(label, *pair)
        else:
            channel = Channel(label, left_out=other_signal(label) or UNKNOWN)
        if channel.used and channel.electrode == channel.reference:
            channel = replace(channel, left_out="measured against itself")
        if channel.used and index in faults:
            channel = replace(channel, left_out=faults[index])
        channels.append(channel)
    if references:
        channels = _with_references(channels, references)
    mapped_first = sorted(range(len(labels)), key=lambda at: folded(labels[at]) not in mapped)
    return _without_repeats(channels, mapped_first)


def may_be_eeg(channel: Channel) -> bool:
    """True unless something says that the channel is another kind of signal."""
    return channel.electrode is not None or channel.left_out in (UNKNOWN, NUMBERED)


def require_eeg(channels: Sequence[Channel], where: str) -> None:
    """Refuse a source with no scalp electrode, or with one or two among many unknown labels."""
    known = sum(channel.used and _touches_scalp(channel) for channel in channels)
    unknown = [c.label for c in channels if c.electrode is None and may_be_eeg(c)]
    if known > 2 or (known and len(unknown) <= 4 * known):
        return
    if unknown:
        quoted = [f'"{label}"' for label in unknown]
        shown = ", ".join(quoted) if len(quoted) <= 3 else f"{quoted[0]} … {quoted[-1]}"
        detail = f"{shown} {'has' if len(unknown) == 1 else 'have'} none"
    else:
        reasons = dict.fromkeys(channel.left_out or "ear or mastoid" for channel in channels)
        detail = f"left out: {', '.join(reasons) or 'nothing'}"
    example = next(iter(unknown or [channel.label for channel in channels]), "Ch1")
    key = example if example.isascii() and example.isalnum() else f'"{example}"'
    raise InputError(
        f"{where}: {known} of {len(channels)} channels have a known electrode ({detail}).\n"
        "Name them under [channels] in the site's site.toml or in a nasion.toml in the data "
        f'folder, for example {key} = "Fp1", or give --channels FILE.'
    )


def _touches_scalp(channel: Channel) -> bool:
    return any(end in positions() and end not in EARS for end in _ends(channel))


def _ends(channel: Channel) -> frozenset[str | None]:
    return frozenset((channel.electrode, channel.reference))


def _as_mapped(label: str, name: str) -> Channel:
    if not name.strip():
        return Channel(label, left_out="left out by the channel map")
    if pair := pair_in(name):
        return Channel(label, *pair)
    if other := other_signal(name):
        return Channel(label, left_out=other)
    raise InputError(
        f'The channel map calls "{label}" "{name}", which is not an electrode. Give a 10-05 name '
        'such as "Fp1", a pair such as "Fp1-F7", or "" to leave the channel out.'
    )


def _with_references(channels: list[Channel], declared: Sequence[str]) -> list[Channel]:
    references = [reference_named(text) for text in declared]
    # An electrode that is its own reference is flat, or the signals were re-referenced since.
    doubtful = {
        channel.electrode
        for channel, reference in zip(channels, references, strict=True)
        if channel.reference is None and reference in (None, channel.electrode)
    }
    return [
        replace(channel, reference=reference)
        if channel.electrode and channel.reference is None and reference not in doubtful
        else channel
        for channel, reference in zip(channels, references, strict=True)
    ]


def _without_repeats(channels: list[Channel], order: Sequence[int]) -> tuple[Channel, ...]:
    kept: dict[frozenset[str | None], Channel] = {}
    for index in order:
        channel = channels[index]
        if channel.used and (first := kept.setdefault(_ends(channel), channel)) is not channel:
            relation = "duplicate" if first.electrode == channel.electrode else "reverse"
            channels[index] = replace(channel, left_out=f"{relation} of {first.label}")
    return tuple(channels)
