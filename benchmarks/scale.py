"""The coordinator with many sites, with a large model, and after many rounds.

    python benchmarks/scale.py [sites] [model] [rounds]

Each site has its own certificate and connection, and all share this machine with the coordinator.
Exits with 1 if a target is missed.
"""

import sys

from targets import at_most, finish
from toy_rounds import begin, reach, seconds_per_round, toy_federation, usage


def sites() -> None:
    per_site = {}
    for count in (25, 50, 100, 200):
        with toy_federation(count, per_process=25) as real:
            seconds = seconds_per_round(real, 3, 1)
            peak = usage(real.processes["coordinator"].pid)["peak MB"]
        per_site[count] = each = 1000 * seconds / count
        print(f"{count} sites, 1 MB: {seconds:.2f} s a round, {each:.1f} ms a site, peak {peak} MB")
    at_most("time a site, with 200 against 25", per_site[200] / per_site[25], 1.25)
    at_most("peak with 200 sites, MB", peak, 300)


def model() -> None:
    with toy_federation(3) as real:
        seconds = seconds_per_round(real, 1, 100)
        peak = usage(real.processes["coordinator"].pid)["peak MB"]
    print(f"3 sites, 100 MB: {seconds:.1f} s a round, peak {peak} MB")


def rounds() -> None:
    with toy_federation(3) as real:
        begin(real, 4000, 0.1)
        seen = {}
        for round in (200, 500, 1000, 1500, 2000, 2500, 3000):
            reach(real, round)
            seen[round] = usage(real.processes["coordinator"].pid)
            print(f"After round {round}: {seen[round]}")
    # What is in use at one instant varies a little with the stage of the round.
    for what in ("MB", "threads", "files"):
        at_most(f"{what}, round 3,000 against 500", seen[3000][what] / seen[500][what], 1.1)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (sites, model, rounds)}
    if not {*sys.argv[1:]} <= parts.keys():
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
    finish()
