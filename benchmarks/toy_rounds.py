"""Timing and weighing a real coordinator process whose sites send made-up updates."""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))

from tests.support.federations import Federation, federation
from tests.support.tiny_studies import start_study, tiny_plan
from tests.support.toy_sites import enrol, run_toys, toy_processes


@contextmanager
def toy_federation(sites: int, *, per_process: int = 1) -> Iterator[Federation]:
    with (
        tempfile.TemporaryDirectory() as scratch,
        federation(Path(scratch), fresh=True) as real,
        toy_processes() as start,
    ):
        real.wait_for(lambda: "Listening" in real.log("coordinator"))
        paths = [enrol(real, f"site-{number}").path for number in range(sites)]
        for first in range(0, sites, per_process):
            start(run_toys, paths[first : first + per_process])
        yield real


def begin(real: Federation, rounds: int, megabytes: float, *, secure: bool = False) -> None:
    weights = {"kernel": np.zeros(int(megabytes * 2**18), np.float32)}
    plan = tiny_plan(secure=secure, rounds=rounds, min_sites=len(real.folder.store.sites()))
    start_study(real.folder.store, plan, weights)


def reach(real: Federation, round: int) -> float:
    real.wait_for(lambda: real.folder.store.studies()[-1].round >= round)
    return time.perf_counter()


def seconds_per_round(real: Federation, rounds: int, megabytes: float, **options: bool) -> float:
    """After one that warms up."""
    begin(real, rounds + 1, megabytes, **options)
    first = reach(real, 1)
    return (reach(real, rounds + 1) - first) / rounds


def usage(pid: int) -> dict[str, float]:
    """MB now and at the peak, threads and open files. Linux only."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    said = {line.split(":")[0]: line.split()[1] for line in lines if line.split()[1:]}
    return {
        "MB": round(int(said["VmRSS"]) / 1024, 1),
        "peak MB": round(int(said["VmHWM"]) / 1024, 1),
        "threads": int(said["Threads"]),
        "files": len([*Path(f"/proc/{pid}/fd").iterdir()]),
    }
