"""Spreading recordings over the cores, when there is enough EEG for that to pay."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool

from nasion.simulation.workers import Result, local_workers
from nasion_edge.recordings.recording import Recording
from nasion_protos.base.errors import NasionError

# Six hours of 19 channels at 256 Hz. One core does less before new processes are under way.
_LEAST_SAMPLES = 100_000_000


def worth_parallel_work(recordings: Iterable[Recording]) -> bool:
    samples = (each.duration_s * each.rate_hz * len(each.used_channels) for each in recordings)
    return sum(samples) >= _LEAST_SAMPLES


def in_parallel(
    jobs: Sequence[Callable[[], Result]], processes: int | None = None
) -> Iterator[tuple[int, Result]]:
    """Each job's place and result as it finishes, on one process per core unless counted."""
    with local_workers(processes if len(jobs) > 1 else 1) as workers:
        try:
            yield from workers(jobs)
        except BrokenProcessPool:
            raise NasionError(
                "A process that computed features died, perhaps for lack of memory. "
                "Close other programs, and run the command again."
            ) from None
