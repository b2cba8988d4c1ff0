"""Running independent jobs on this machine's cores."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from nasion_edge.recordings.recording import Recording
from nasion_protos.base.errors import NasionError

if TYPE_CHECKING:
    from multiprocessing.connection import _ConnectionBase

Result = TypeVar("Result")

_MOST_PROCESSES = 61  # Windows can wait for no more
# Three hours of 19 channels at 256 Hz. One core does less before new processes are under way.
_LEAST_SAMPLES = 50_000_000
_SAMPLES_PER_OPENING = 100_000
_one_at_a_time = threading.Lock()


class Workers(Protocol):
    def __call__(self, jobs: Sequence[Callable[[], Result]], /) -> Iterator[tuple[int, Result]]:
        """Each picklable job's place and result, as it finishes."""


def work_in(recording: Recording) -> float:
    """In samples. Opening a file and setting up its filters count as some."""
    stored_s = recording.duration_s - recording.gaps_s
    return stored_s * recording.rate_hz * len(recording.used_channels) + _SAMPLES_PER_OPENING


def worth_parallel_work(recordings: Iterable[Recording]) -> bool:
    return sum(map(work_in, recordings)) >= _LEAST_SAMPLES


def run_alone(job: Callable[[], Result]) -> Result:
    """On one thread, and never beside another job: torch has one random state per process."""
    with _one_at_a_time, threadpool_limits(1):
        return job()


def in_this_process(jobs: Sequence[Callable[[], Result]]) -> Iterator[tuple[int, Result]]:
    return enumerate(map(run_alone, jobs))


@contextmanager
def local_workers(count: int | None = None) -> Iterator[Workers]:
    """Spawned processes, one per core unless counted. They end with the block or this process."""
    count = min(count or _cores(), _MOST_PROCESSES)
    if count == 1:
        yield in_this_process
        return
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, initializer=_follow_parent, initargs=(lifeline,))

    def run(jobs: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        with _ctrl_c_held_back():
            places = {pool.submit(run_alone, job): place for place, job in enumerate(jobs)}
        for future in as_completed(places):
            yield places[future], future.result()

    try:
        yield run
    except BrokenProcessPool:
        raise NasionError(
            "A worker process died, perhaps for lack of memory. Run the command again on "
            "fewer cores (--jobs, or cores in site.toml); it resumes."
        ) from None
    finally:
        held.close()
        pool.shutdown()
        lifeline.close()


def _cores() -> int:
    # The affinity is what a batch system or a container really grants.
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Processes started here inherit the mask, so Ctrl-C cannot break into their imports."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent(lifeline: "_ConnectionBase[Any, Any]") -> None:
    def exit_when_cut() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_when_cut, daemon=True).start()
