"""A channel of a file or a stream."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """An electrode, and what it was measured against.

    `electrode` is a canonical 10-05 name, or None if the channel is unknown or not EEG.
    `reference` is an electrode, the name of a common reference ("average", "linked-ears"), or
    None for the amplifier's own. Channels with the same `reference` can be subtracted.
    """

    label: str
    electrode: str | None = None
    reference: str | None = None
    left_out: str | None = None
    """Why the channel is not used, in a few words."""

    @property
    def used(self) -> bool:
        return self.electrode is not None and self.left_out is None
