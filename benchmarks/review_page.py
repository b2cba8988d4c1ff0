"""The review page on a long synthetic recording, in a real browser.

    python benchmarks/review_page.py [--hours 24] [--model MODEL]

Needs Chromium, and 1 GB in the temporary folder. Exits with 1 if the first traces take 3 s, a page
turn takes 100 ms at p95, the server passes 400 MB, or opening it again computes anything.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import edfio
import numpy as np
import psutil

sys.path.append(str(Path(__file__).parents[1]))

from nasion.demo.synthetic import synthesize
from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support.browser import Tab, tab_at
from tests.support.commands import COMMAND, wait_for
from tests.support.models_for_tests import write_trained_model

RATE_HZ, PIECE_S = 256, 1200
MOST_FIRST_S, MOST_TURN_MS, MOST_MB = 3.0, 100.0, 400
TURNS = 100

# From the key press to the frame after the traces were drawn.
TIMED = """(async () => {
    const began = performance.now();
    %s;
    while (!isOnScreen()) await new Promise(done => setTimeout(done));
    await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
    return performance.now() - began;
})()"""
TURN = TIMED % 'press("ArrowRight")'
JUMP = TIMED % "goTo(%d)"


def write_recording(path: Path, duration_s: int) -> None:
    """Twenty minutes with one seizure, over and over."""
    piece = synthesize(TEN_TWENTY, RATE_HZ, PIECE_S, seizures=[(900, 50)], seed=0)
    named = zip(TEN_TWENTY, piece, strict=True)
    signals = [edfio.EdfSignal(row, RATE_HZ, label=n, physical_dimension="uV") for n, row in named]
    content = edfio.Edf(signals).to_bytes()
    header, records = content[: 256 * 20], content[256 * 20 :]
    with path.open("wb") as file:
        file.write(header[:236] + f"{duration_s:<8}".encode() + header[244:])
        file.writelines([records] * (duration_s // PIECE_S))


@contextmanager
def opened(tab: Tab, folder: Path, model: Path) -> Iterator[tuple[psutil.Process, float]]:
    """The server, and the seconds from its start to the first traces."""
    words = [*COMMAND, "review", str(model), str(folder / "day.edf"), "--json"]
    environment = os.environ | {"NASION_CACHE": str(folder / "cache")}
    began = time.perf_counter()
    with subprocess.Popen(words, stdout=subprocess.PIPE, env=environment) as server:
        try:
            tab.call("Page.navigate", url=json.loads(server.stdout.readline())["address"])
            wait_for(lambda: tab.value_of("Boolean(recording) && isOnScreen()"))
            yield psutil.Process(server.pid), time.perf_counter() - began
        finally:
            server.terminate()
    tab.call("Page.navigate", url="about:blank")


def turns_ms(tab: Tab, duration_s: int, rng: np.random.Generator) -> dict[str, list[float]]:
    """The next page is fetched ahead, and a page elsewhere cannot be."""
    found: dict[str, list[float]] = {"page turn": [], "jump": []}
    for _ in range(TURNS // 5):
        found["jump"].append(tab.value_of(JUMP % rng.integers(duration_s - 60)))
        found["page turn"] += [tab.value_of(TURN) for _ in range(5)]
    return found


def peak_mb(server: psutil.Process) -> float:
    status = Path(f"/proc/{server.pid}/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    memory = server.memory_info()
    return getattr(memory, "peak_wset", memory.rss) / 1e6


def cached(folder: Path) -> dict[Path, int]:
    return {file: file.stat().st_mtime_ns for file in (folder / "cache").rglob("*.npz")}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--model", type=Path, help="by default, one is trained on synthetic EEG")
    given, rng = parser.parse_args(), np.random.default_rng(0)
    duration_s = PIECE_S * max(1, round(given.hours * 3600 / PIECE_S))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        model = given.model or write_trained_model(folder / "model.onnx")
        write_recording(folder / "day.edf", duration_s)
        with tab_at("about:blank", folder, (1920, 1080)) as tab:
            with opened(tab, folder, model) as (server, first_s):
                began, early = time.perf_counter(), tab.value_of("state.progress")
                tab.press("Escape")  # or the page would go to the first alarm by itself
                busy = turns_ms(tab, duration_s, rng)
                late = tab.value_of("state.progress")
                wait_for(lambda: tab.value_of("trends?.progress === 1"), timeout=3600)
                filled_s = first_s + time.perf_counter() - began
                idle, most_mb = turns_ms(tab, duration_s, rng), peak_mb(server)
            kept = cached(folder)
            with opened(tab, folder, model) as (server, again_s):
                is_whole = tab.value_of("state.progress") == 1
                wait_for(lambda: tab.value_of("trends?.progress === 1"), timeout=3600)
                most_mb = max(most_mb, peak_mb(server))
            is_whole &= bool(kept) and cached(folder) == kept

    print(f"{duration_s / 3600:g} h of synthetic EEG, 19 channels at {RATE_HZ} Hz")
    print(f"First traces after {first_s:.1f} s, and all trends after {filled_s:.0f} s")
    for when, found in [(f"from {early:.0%} to {late:.0%} analysed", busy), ("afterwards", idle)]:
        for what, times in found.items():
            median, p95 = np.percentile(times, [50, 95])
            print(f"A {what}, {when}: median {median:.0f} ms, p95 {p95:.0f} ms")
    print(f"The server's peak memory: {most_mb:.0f} MB")
    print(f"Opened again in {again_s:.1f} s, {'with nothing' if is_whole else 'but'} recomputed")
    turn_ms = max(np.percentile(each["page turn"], 95) for each in (busy, idle))
    is_met = first_s < MOST_FIRST_S and turn_ms < MOST_TURN_MS and most_mb < MOST_MB and is_whole
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
