"""What secure aggregation adds to a round.

    python benchmarks/secure_sum.py [--sites 10] [--megabytes 1]

A coordinator and the sites, each a process on this machine, exchange made-up updates over mutual
TLS, with their audit logs and ledgers. Exits with 1 if a round grows by a second or more.
"""

import argparse
import sys

from toy_rounds import seconds_per_round, toy_federation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sites", type=int, default=10)
    parser.add_argument("--megabytes", type=float, default=1)
    given = parser.parse_args()
    with toy_federation(given.sites) as real:
        plain, secure = (
            seconds_per_round(real, 20, given.megabytes, secure=secure) for secure in (False, True)
        )
    print(
        f"{given.sites} sites, {given.megabytes:g} MB: a round takes {plain:.3f} s plain and "
        f"{secure:.3f} s secure, which is {secure - plain:.3f} s more, or {secure / plain:.1f}×."
    )
    sys.exit(secure - plain >= 1)


if __name__ == "__main__":
    main()
