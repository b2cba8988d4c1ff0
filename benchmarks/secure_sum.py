"""What secure aggregation adds to a round.

    python benchmarks/secure_sum.py [--sites 10] [--megabytes 1]

A coordinator and the sites, each a process on this machine, exchange made-up updates over mutual
TLS, with their audit logs and ledgers. Exits with 1 if a round grows by a second or more.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))

from tests.federations import Federation, federation
from tests.tiny_studies import start_study, tiny_plan
from tests.toy_sites import enrol, run_toy, toy_processes

ROUNDS = 21


def seconds_per_round(real: Federation, sites: int, megabytes: float, *, secure: bool) -> float:
    weights = {"kernel": np.zeros(int(megabytes * 2**18), np.float32)}
    store = real.folder.store
    start_study(store, tiny_plan(secure=secure, rounds=ROUNDS, min_sites=sites), weights)
    marks = []
    for round in (1, ROUNDS):
        real.wait_for(lambda round=round: store.studies()[-1].round >= round)
        marks.append(time.perf_counter())
    return (marks[1] - marks[0]) / (ROUNDS - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sites", type=int, default=10)
    parser.add_argument("--megabytes", type=float, default=1)
    given = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        federation(Path(scratch)) as real,
        toy_processes() as start,
    ):
        for number in range(given.sites):
            start(run_toy, enrol(real, f"site-{number}").path)
        plain, secure = (
            seconds_per_round(real, given.sites, given.megabytes, secure=secure)
            for secure in (False, True)
        )
    print(
        f"{given.sites} sites, {given.megabytes:g} MB: a round takes {plain:.3f} s plain and "
        f"{secure:.3f} s secure, which is {secure - plain:.3f} s more, or {secure / plain:.1f}×."
    )
    sys.exit(secure - plain >= 1)


if __name__ == "__main__":
    main()
