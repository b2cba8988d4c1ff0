"""What split learning costs on the wire, beside averaging the same middle.

    python benchmarks/split_steps.py

A coordinator and three sites, each a process, train on synthetic EEG through a relay that delays
and counts the bytes. The first round, in which torch loads, is left out.
"""

import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from tests.support.federations import Federation, federation
from tests.support.relay import Relay, relay_to
from tests.support.synthetic_sites import write_site

MONTAGE = ["C3", "Cz", "C4"]
SITES, ROUNDS, STEPS = ("north", "south", "east"), 5, 40
SETTINGS = [
    *("signal.rate_hz=100", "signal.window_s=3", "sandwich.most_repeats=999"),
    *(f"federation.rounds={ROUNDS}", f"training.steps={STEPS}", "federation.min_sites=3"),
]


def measure(real: Federation, relay: Relay, method: str) -> tuple[float, float, float]:
    """Steps per second, and one site's bytes up and down per step."""
    real.submit("seizure", "--method", method, *(f"--set={each}" for each in SETTINGS))
    marks = []
    for round in (1, ROUNDS):
        real.wait_for(lambda round=round: real.study()["round"] >= round)
        marks.append((time.perf_counter(), relay.bytes["up"], relay.bytes["down"]))
    real.finish()
    seconds, up, down = (after - before for before, after in zip(*marks, strict=True))
    steps = (ROUNDS - 1) * STEPS
    return steps / seconds, up / steps / len(SITES), down / steps / len(SITES)


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as scratch,
        federation(root := Path(scratch)) as real,
        relay_to(port := real.folder.settings.port) as relay,
    ):
        for seed, site in enumerate(SITES):
            data = write_site(root / "data" / site, MONTAGE, 128, subjects=2, seed=seed)
            real.join(site, data, "--auto-approve")
            settings = root / site / "site.toml"
            settings.write_text(settings.read_text().replace(f":{port}", f":{relay.port}"))
            real.run(site)
        print(
            "| Round trip | Method | Steps/s | Against averaged | kB up, down per site and step |"
        )
        print("|---" * 5 + "|")
        for delay_ms in (0, 50):
            relay.round_trip_s = delay_ms / 1000
            found = {name: measure(real, relay, name) for name in ("sandwich", "sandwich-averaged")}
            for method, (rate, up, down) in found.items():
                ratio = rate / found["sandwich-averaged"][0]
                print(
                    f"| {delay_ms} ms | `{method}` | {rate:.1f} | {ratio:.2f} "
                    f"| {up / 1e3:.1f}, {down / 1e3:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
