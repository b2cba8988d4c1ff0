"""Running independent jobs on a Dask cluster that shares this machine's file system."""

import logging
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from nasion.evaluation.runs.keys import code_digest
from nasion_edge.training.workers import Result, Workers, run_alone
from nasion_protos.base.errors import InputError, NasionError

log = logging.getLogger(__name__)

_CONNECT_S = 10


@dataclass(frozen=True)
class WorkerEnvironment:
    """What a worker must have in common with the command that sent the job."""

    code: str
    folders: tuple[Path, ...]
    markers: tuple[Path, ...]
    """Fresh files. They tell a shared folder from a worker's own folder of the same name."""

    def require(self) -> None:
        if code_digest() != self.code:
            raise InputError(
                "--cluster: a worker runs another version of Nasion. "
                "Start the workers anew, from the same installation as this command."
            )
        unseen = [folder for folder in self.folders if not folder.is_dir()]
        unseen += [marker.parent for marker in self.markers if not marker.exists()]
        if unseen:
            raise InputError(
                f"{unseen[0]}: a worker of the cluster does not see this folder. The data, --out "
                "and the cache (NASION_CACHE) must be shared, with one path on every machine."
            )
        for marker in self.markers:
            if not os.access(marker.parent, os.W_OK):
                raise InputError(
                    f"{marker.parent}: a worker of the cluster may not write here. "
                    "Start the workers as the user who runs this command."
                )


@contextmanager
def cluster_workers(
    address: str, *, read: Sequence[Path], written: Sequence[Path]
) -> Iterator[Workers]:
    """`address` is a scheduler's, or its scheduler file. Dask repeats a lost worker's jobs."""
    try:
        import distributed
        from distributed.comm.core import CommClosedError
    except ImportError:
        raise InputError(
            "--cluster needs the package dask. In Nasion's source folder, run: "
            'pip install ".[cluster]"'
        ) from None
    # Dask logs, with tracebacks, the same failures that it raises.
    for name in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL)

    with _connect(address) as client, ExitStack() as cleanup:
        markers = tuple(folder / f".shared-{secrets.token_hex(8)}" for folder in written)
        for marker in markers:
            marker.parent.mkdir(parents=True, exist_ok=True)
            marker.touch()
            cleanup.callback(marker.unlink, missing_ok=True)
        surroundings = WorkerEnvironment(code_digest(), tuple(read), markers)
        _describe(client.nthreads(), address)

        def run(jobs: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
            places = {
                client.submit(partial(_run_checked, surroundings, job), pure=False): place
                for place, job in enumerate(jobs)
            }
            for future in distributed.as_completed(list(places), loop=client.loop):
                yield places.pop(future), future.result()

        try:
            yield run
        except distributed.KilledWorker:
            raise NasionError(
                f"--cluster {address}: one job killed several workers, perhaps for lack of memory. "
                "Give them more and run the command again; it resumes."
            ) from None
        except ModuleNotFoundError as error:
            raise InputError(
                f"--cluster {address}: the cluster cannot import {error.name}. Start its "
                "scheduler and workers from the same installation as this command."
            ) from None
        except (CancelledError, CommClosedError):
            raise NasionError(
                f"--cluster {address}: the scheduler is gone. "
                "Start it and run the command again; it resumes."
            ) from None


def _connect(address: str) -> Any:
    from distributed import Client

    advice = "Give the address that `dask scheduler` prints, as in tcp://node1:8786, or its file."
    is_file = os.path.isfile(address)  # noqa: PTH113 (Path.is_file can raise for an address)
    # Without an address, Dask would quietly start a cluster of its own.
    if not is_file and not address.rpartition(":")[2].isdecimal():
        raise InputError(f"--cluster {address}: neither an address nor a file. {advice}")
    place = {"scheduler_file" if is_file else "address": address}
    try:
        return Client(**place, timeout=_CONNECT_S, set_as_default=False)
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(f"--cluster {address}: cannot be used ({error}). {advice}") from None
    except OSError:
        raise NasionError(
            f"--cluster {address}: no scheduler answered within {_CONNECT_S} s. {advice}"
        ) from None


def _describe(threads: dict[str, int], address: str) -> None:
    if not threads:
        log.info("The cluster at %s has no worker yet. Waiting for one.", address)
    elif max(threads.values()) > 1:
        log.warning(
            "A worker process runs one job at a time, so its other threads stay idle. "
            "Start workers with --nthreads 1 --nworkers CORES."
        )


def _run_checked(surroundings: WorkerEnvironment, job: Callable[[], Result]) -> Result:
    # Before every job, because a batch system adds workers at any time.
    surroundings.require()
    return run_alone(job)
