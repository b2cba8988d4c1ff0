"""What a file stores, before channels are chosen and units converted."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PureWindowsPath

from nasion_edge.recordings.recording import Event
from nasion_edge.recordings.walk import names_in
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

MAX_CHANNELS = 2048
MAX_RATE_HZ = 100_000
MAX_DURATION_S = 366 * 86_400
MAX_EVENTS = 1_000_000
MAX_BYTES_AT_ONCE = 2**31
"""For samples that their format does not allow to be read piece by piece."""

_VALUES_PER_BLOCK = 2**18

Read = Callable[[Sequence[int], int, int], Floats]
"""(traces of one rate, first frame, stop frame) -> a new (traces, samples), in their own units."""


@dataclass(frozen=True)
class Trace:
    """One stored channel."""

    label: str
    unit: str = ""
    kind: str | None = None
    per_frame: int = 1
    fault: str | None = None
    """Why the file itself says that it cannot be used."""
    reference: str = ""
    """What the file says, apart from the label, that it was measured against."""


@dataclass(frozen=True)
class Stretch:
    """Frames with no gap between them."""

    first: int
    stop: int
    start_s: float = 0.0


@dataclass(frozen=True)
class Source:
    """Samples come in frames: an EDF data record, or in other formats one sample of each trace."""

    files: tuple[Path, ...]
    traces: tuple[Trace, ...]
    frame_rate_hz: float
    stretches: tuple[Stretch, ...]
    reader: Callable[[], Read]
    """Starts one pass over the samples. Only what it returns may hold any."""
    events: tuple[Event, ...] = ()
    notes: tuple[str, ...] = ()
    started_at: datetime | None = None
    clock_duration_s: float = 0.0
    """By the timestamps, where they show that samples came more slowly than stated."""

    @property
    def duration_s(self) -> float:
        last = self.stretches[-1]
        counted_s = last.start_s + (last.stop - last.first) / self.frame_rate_hz
        return max(counted_s, self.clock_duration_s)

    def pieces(self, stretch: Stretch) -> Iterator[tuple[int, int]]:
        """The first and stop frames of pieces that are a few megabytes each."""
        step = max(1, _VALUES_PER_BLOCK // sum(trace.per_frame for trace in self.traces))
        for first in range(stretch.first, stretch.stop, step):
            yield first, min(first + step, stretch.stop)


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: {cause}. Copy or export the recording again.")


def beside(path: Path, name: str) -> Path | None:
    """The file of this name in the same folder. Copies from Windows often change letter case."""
    name = PureWindowsPath(name).name
    if (path.parent / name).is_file():
        return path.parent / name
    alike = (path.parent / each for each in names_in(path.parent).get(name.casefold(), ()))
    return min(filter(Path.is_file, alike), default=None)


def required_beside(path: Path, name: str) -> Path:
    file = beside(path, name)
    if file is None:
        raise InputError(
            f'{path}: its other part, "{name}", is not in the same folder. '
            "Copy it there, or give it that name again if it was renamed."
        )
    return file


def require_channel_count(path: Path, count: int) -> None:
    if not 0 < count <= MAX_CHANNELS:
        raise InputError(
            f"{path}: {count} channels, where 1 to {MAX_CHANNELS} can be read. "
            "Export the EEG channels again."
        )


def require_within_limits(path: Path, source: Source) -> None:
    require_channel_count(path, len(source.traces))
    rate_hz = source.frame_rate_hz * max(trace.per_frame for trace in source.traces)
    if not 0 < rate_hz <= MAX_RATE_HZ:
        raise damaged(path, f"its rate is {rate_hz:g} Hz, and the limit is {MAX_RATE_HZ:,} Hz")
    if not any(stretch.stop > stretch.first for stretch in source.stretches):
        raise damaged(path, "it holds no samples")
    if not source.duration_s <= MAX_DURATION_S:
        raise damaged(path, f"it claims to last {source.duration_s:.3g} s, and the limit is a year")
    if len(source.events) > MAX_EVENTS:
        raise damaged(path, f"it has {len(source.events):,} events; the limit is {MAX_EVENTS:,}")


@contextmanager
def explaining_failures(path: Path) -> Iterator[None]:
    """Readers fail on damaged files with every kind of exception. The user needs one sentence."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror and error.filename:
            other = "" if Path(error.filename) == path else f" ({error.filename})"
            raise InputError(
                f"{path}: {error.strerror}{other}. Check the path and its permissions."
            ) from error
        detail = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise damaged(path, f"damaged, or not the format that its name says ({detail})") from error
