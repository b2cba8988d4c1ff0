"""Spreading recordings over the cores, when there is enough EEG for that to pay."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool

from nasion_edge.training.workers import Result, local_workers
from nasion_protos.base.errors import NasionError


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
