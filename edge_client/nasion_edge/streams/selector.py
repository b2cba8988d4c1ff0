"""Which stream is meant: a name, or conditions such as type=EEG,host=ward-3."""

import re
from dataclasses import dataclass

import pylsl

from nasion_protos.base.errors import InputError

PROBABILITIES = "Probabilities"
"""The type of the streams in which Nasion publishes them."""

_FACTS = {
    "name": pylsl.StreamInfo.name,
    "type": pylsl.StreamInfo.type,
    "source_id": pylsl.StreamInfo.source_id,
    "host": pylsl.StreamInfo.hostname,
}
_CASELESS = ("type", "host")
_KEY = rf"\s*(?:{'|'.join(_FACTS)}|bed)\s*="


@dataclass(frozen=True)
class Selector:
    wanted: dict[str, str]
    bed: str
    """What the stream is called in Nasion's own output."""

    def __str__(self) -> str:
        if [*self.wanted] == ["name"]:
            return f'named "{self.wanted["name"]}"'
        return "with " + " and ".join(f'{key} "{value}"' for key, value in self.wanted.items())

    def matches(self, stream: pylsl.StreamInfo) -> bool:
        # An amplifier's markers, and our own results, share its host and often its source id.
        is_text = stream.channel_format() == pylsl.cf_string
        may_be_eeg = stream.nominal_srate() and not is_text and stream.type() != PROBABILITIES
        return (may_be_eeg or "name" in self.wanted) and all(
            _FACTS[key](stream).casefold() == value.casefold()
            if key in _CASELESS
            else _FACTS[key](stream) == value
            for key, value in self.wanted.items()
        )


def parse_selector(text: str) -> Selector:
    parts = [["name", text]]
    if re.match(_KEY, text):
        parts = [[*map(str.strip, part.split("=", 1))] for part in re.split(f",(?={_KEY})", text)]
    wanted = dict(parts)
    is_repeated, bed = len(wanted) < len(parts), wanted.pop("bed", None)
    if is_repeated or not wanted or not all(v.strip() and v.isprintable() for _, v in parts):
        raise InputError(
            f'"{text}" selects no stream. Give its name, or any of name=, type=, source_id= and '
            "host=, once each and joined by commas, as in type=EEG,host=ward-3."
        )
    telling = next(key for key in ("name", "source_id", "host", "type") if key in wanted)
    return Selector(wanted, bed or wanted[telling].strip())
