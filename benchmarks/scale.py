"""The coordinator with many sites, with a large model, and after many rounds.

    python benchmarks/scale.py [sites] [model] [rounds]

Each site has its own certificate and connection, and all share this machine with the coordinator.
"""

import sys

from toy_rounds import begin, reach, seconds_per_round, toy_federation, usage


def sites() -> None:
    for count in (25, 50, 100, 200):
        with toy_federation(count, per_process=25) as real:
            seconds = seconds_per_round(real, 3, 1)
            peak = usage(real.processes["coordinator"].pid)["peak MB"]
        each = 1000 * seconds / count
        print(f"{count} sites, 1 MB: {seconds:.2f} s a round, {each:.1f} ms a site, peak {peak} MB")


def model() -> None:
    with toy_federation(3) as real:
        seconds = seconds_per_round(real, 1, 100)
        peak = usage(real.processes["coordinator"].pid)["peak MB"]
    print(f"3 sites, 100 MB: {seconds:.1f} s a round, peak {peak} MB")


def rounds() -> None:
    with toy_federation(3) as real:
        begin(real, 4000, 0.1)
        for round in (200, 500, 1000, 1500, 2000, 2500, 3000):
            reach(real, round)
            print(f"After round {round}: {usage(real.processes['coordinator'].pid)}")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (sites, model, rounds)}
    if not {*sys.argv[1:]} <= parts.keys():
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
