"""Finding a bed's stream again after it was lost, and never a look-alike in its place."""

from dataclasses import dataclass, field

import pylsl

from nasion_edge.streams.finding import not_found, only_match
from nasion_edge.streams.receiver import clock_offset_of
from nasion_edge.streams.selector import Selector
from nasion_protos.base.errors import InputError

_SAME_CLOCK_S = 5.0
_OVERLAP_S = 1.0  # a stream's last samples may be read just after its successor has opened


@dataclass
class _Followed:
    stream: pylsl.StreamInfo
    clock_offset_s: float
    heard_at: float
    rivals: set[str] = field(default_factory=set)


class Reconnector:
    def __init__(self, selector: Selector) -> None:
        self.selector = selector
        self._followed: _Followed | None = None

    def heard(self, stream: pylsl.StreamInfo, clock_offset_s: float) -> None:
        rivals = self._followed.rivals if self._followed else set()
        self._followed = _Followed(stream, clock_offset_s, pylsl.local_clock(), rivals)

    def forget(self) -> None:
        self._followed = None

    def choose(self, seen: list[pylsl.StreamInfo]) -> pylsl.StreamInfo | None:
        """None while a lost stream is simply absent. Any other obstacle is raised."""
        matches, ours = [*filter(self.selector.matches, seen)], self._followed
        if ours is None:
            if not matches:
                raise InputError(not_found(self.selector, "is visible", seen))
            return only_match(self.selector, matches)
        if same := [stream for stream in matches if stream.uid() == ours.stream.uid()]:
            ours.rivals.update(stream.uid() for stream in matches if stream is not same[0])
            return same[0]
        if heirs := [stream for stream in matches if _may_succeed(stream, ours)]:
            return only_match(self.selector, heirs)
        if matches:
            raise InputError(
                f"The stream {self.selector} is gone. The one on {matches[0].hostname()} ran "
                "beside it or on another machine, so it may be another patient, and is ignored. "
                'To watch it, start again, or choose "New patient" on the monitor page.'
            )
        return None


def _may_succeed(stream: pylsl.StreamInfo, ours: _Followed) -> bool:
    if stream.hostname() != ours.stream.hostname() or stream.uid() in ours.rivals:
        return False
    if stream.created_at() + ours.clock_offset_s > ours.heard_at - _OVERLAP_S:
        return True
    # It only seems older if its machine has restarted, and with that its clock.
    return abs(clock_offset_of(stream) - ours.clock_offset_s) > _SAME_CLOCK_S
