"""Does killing the coordinator and the sites at random change the model? On synthetic EEG.

python benchmarks/chaos.py [--kills 50] [--seed 0]
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from tests.support.chaos import differing_weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        differing, killed = differing_weights(Path(scratch), given.kills, given.seed)
    print(f"Killed: {dict(killed)}. Weights that differ from an undisturbed run: {differing}.")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
