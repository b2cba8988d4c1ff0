"""`live` on synthetic EEG, with the default seizure network: latency, processor and memory.

    python benchmarks/live.py [one] [training] [dense] [beds] [day] [--seconds 120]

Latency runs from pushing the samples that complete a window to receiving its probability, both
over LSL. The EEG comes in real time, 32 times a second, except in `day`.
Exits with 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pylsl
from scipy.signal import group_delay
from targets import at_least, at_most, finish
from toy_rounds import usage

import nasion.demo
from nasion.demo.synthetic import synthesize
from nasion.extraction.in_memory import eeg_channels, traces_named
from nasion.simulation.studies import load_study
from nasion_edge.signal.windows import Windower
from nasion_edge.streams.finding import find_stream
from nasion_protos.base.electrodes import TEN_TWENTY, positions
from tests.support.commands import running, wait_for
from tests.support.federations import federation
from tests.support.lsl_streams import Amplifier
from tests.support.models_for_tests import write_trained_model
from tests.support.synthetic_sites import write_site

CHUNK_S = 1 / 32
WINDOW_S = 4


@contextmanager
def live(scratch, amplifiers, *options):
    streams = [f"--stream={each.name}" for each in amplifiers]
    words = ["live", write_trained_model(scratch / "model.onnx"), *streams, "--wait=60", *options]
    (log := scratch / "live.log").write_text("")
    with running(*words, log=log, env=os.environ) as process:
        yield process


def probabilities_of(amplifier):
    inlet = pylsl.StreamInlet(find_stream(f"{amplifier.name}-probabilities", 120))
    inlet.open_stream(30)
    amplifier.await_consumer()
    return inlet


def receive(inlet):
    """Each window's timestamp, and when it arrived."""
    found = []
    while (stamp := inlet.pull_sample(3 if found else 30)[1]) is not None:
        found.append((stamp, time.perf_counter()))
    return np.array(found).T


def feed(amplifiers, eeg, seconds):
    """For each amplifier: each chunk's last timestamp, and when it was pushed."""
    size, chunks = round(amplifiers[0].rate_hz * CHUNK_S), round(seconds / CHUNK_S)
    pushed = [[] for _ in amplifiers]
    began, clock = time.perf_counter(), pylsl.local_clock()
    for tick in range(chunks + 2 * len(amplifiers)):
        time.sleep(max(0, began + tick * CHUNK_S - time.perf_counter()))
        for bed, amplifier in enumerate(amplifiers):
            chunk = tick - 2 * bed  # beds do not start at one instant
            if chunk == 0:
                amplifier.clock = clock + (tick - 1) * CHUNK_S
            if 0 <= chunk < chunks:
                samples, now = eeg[:, chunk * size % eeg.shape[1] :][:, :size], time.perf_counter()
                pushed[bed].append((amplifier.send(samples)[-1], now))
    return [np.array(each).T for each in pushed]


def measure(title, process, amplifiers, eeg, seconds, after_last=lambda: None):
    """Returns the latencies in ms, the share of a core, and the peak in MB."""
    inlets, watched = [*map(probabilities_of, amplifiers)], psutil.Process(process.pid)
    with ThreadPoolExecutor(len(inlets)) as threads:
        arrivals = threads.map(receive, inlets)
        before = sum(watched.cpu_times()[:2])
        pushes = feed(amplifiers, eeg, seconds)
        core = (sum(watched.cpu_times()[:2]) - before) / seconds
        after_last()
        latencies = [
            arrived - pushed[np.searchsorted(ends, stamps - 1e-4)]
            for (stamps, arrived), (ends, pushed) in zip(arrivals, pushes, strict=True)
        ]
    ms = 1000 * np.concatenate(latencies)
    print(
        f"{title}: {len(ms)} of {len(amplifiers) * (seconds - WINDOW_S + 1)} windows, "
        f"median {np.median(ms):.1f} ms, p99 {np.percentile(ms, 99):.1f} ms, "
        f"{core:.1%} of a core, {usage(process.pid)['peak MB']:.0f} MB.",
        flush=True,
    )
    return ms, core, usage(process.pid)["peak MB"]


def filter_delays_ms(at_hz):
    """The group delay of the real signal path, from its answer to an impulse."""
    signal, channels = load_study("seizure").signal, eeg_channels(traces_named(["C3", "P3"]), "")
    eeg, impulse = synthesize(["C3", "P3"], 256, WINDOW_S, seed=0), np.zeros((2, 256 * WINDOW_S))
    impulse[0, 128] = 100
    plain, struck = (
        next(Windower(signal, ("C3-P3",), channels, 256).push(each)).span[0]
        for each in (eeg, eeg + impulse)
    )
    samples = group_delay((struck - plain, 1), at_hz, fs=signal.rate_hz)[1]
    return 1000 * (samples / signal.rate_hz - 0.5)


def one(scratch, seconds):
    eeg, amplifier = synthesize(TEN_TWENTY, 256, 60, seed=8), Amplifier(TEN_TWENTY, 256)

    def time_no_signal():
        began = time.perf_counter()
        wait_for(lambda: (scratch / "live.log").read_text().endswith("-- no signal --\n"))
        at_most('seconds until "no signal" shows', time.perf_counter() - began, 2)

    with live(scratch, [amplifier]) as process:
        ours = measure("19 channels, 256 Hz", process, [amplifier], eeg, seconds, time_no_signal)
    amplifier = Amplifier(TEN_TWENTY, 256)
    words = [sys.executable, Path(__file__).with_name("live_peer.py"), amplifier.name]
    with subprocess.Popen(words) as process:
        try:
            peers = measure("mne-lsl, mne-features and torch", process, [amplifier], eeg, seconds)
        finally:
            process.kill()
    (ms, core, peak), (peers_ms, peers_core, _) = ours, peers
    at_most("p99, ms", np.percentile(ms, 99), 10)
    at_most("percent of a core", 100 * core, 2)
    at_most("peak, MB", peak, 150)
    at_least("times as fast as the peer", np.median(peers_ms) / np.median(ms), 5)
    print(f"The peer takes {peers_core / core:.1f}× the processor time.")
    print(f"Filter delay at 3, 10 and 20 Hz: {filter_delays_ms([3, 10, 20]).round()} ms.")


def training(scratch, seconds):
    eeg, amplifier = synthesize(TEN_TWENTY, 256, 60, seed=8), Amplifier(TEN_TWENTY, 256)
    data = write_site(scratch / "data", TEN_TWENTY, 256, subjects=6, seed=1)
    with federation(scratch) as real:
        real.join("north", data, "--auto-approve")
        words = ["site", "run", scratch / "north", f"--stream={amplifier.name}", "--record"]
        with running(*words, log=(log := scratch / "site.txt"), env=os.environ) as process:
            endless = ["federation.min_sites=1", "federation.rounds=5000", "training.steps=200"]
            real.submit("seizure", *(f"--set={each}" for each in endless))
            first = real.wait_for(lambda: real.study()["round"] > 1 and real.study()["round"])
            ms = measure("While training and recording", process, [amplifier], eeg, seconds)[0]
            at_most("p99 while training, ms", np.percentile(ms, 99), 25)
            swaps = log.read_text().count("-- model: ") - 1
            print(f"Meanwhile: {real.study()['round'] - first} rounds, and {swaps} model swaps.")


def dense(scratch, seconds):
    names = [*dict.fromkeys([*TEN_TWENTY, *positions()])]
    for count, rate_hz in [(64, 1024), (256, 2048)]:
        eeg = synthesize(names[:count], rate_hz, 20, seed=8)
        with live(scratch, amplifiers := [Amplifier(names[:count], rate_hz)]) as process:
            measure(f"{count} channels, {rate_hz} Hz", process, amplifiers, eeg, seconds)


def beds(scratch, seconds):
    amplifiers = [Amplifier(TEN_TWENTY, 256) for _ in range(16)]
    with live(scratch, amplifiers) as process:
        eeg = synthesize(TEN_TWENTY, 256, 60, seed=8)
        measure("16 streams", process, amplifiers, eeg, seconds)


def day(scratch, _):
    """As fast as it goes, with the monitor page, the event log, and a seizure every 20 minutes."""
    eeg = synthesize(TEN_TWENTY, 256, 1200, seizures=[(900, 40)], seed=8)
    minutes, amplifier, stamps = np.split(eeg, 20, axis=1), Amplifier(TEN_TWENTY, 256), []
    with live(scratch, [amplifier], "--monitor", "--log", scratch / "events") as process:
        inlet, seen = probabilities_of(amplifier), []
        for minute in range(1, 24 * 60 + 1):
            amplifier.send(minutes[minute % 20])
            while len(stamps) < 60 * minute - WINDOW_S + 1:
                stamps.append(inlet.pull_sample(30)[1] or sys.exit("A window was lost."))
            if minute % 240 == 0:
                seen.append(usage(process.pid))
                print(f"After {minute // 60} hours: {seen[-1]}", flush=True)
    at_most("memory after 24 hours against 4", seen[-1]["MB"] / seen[0]["MB"], 1.1)
    steps = np.diff(stamps)
    print(f"{len(stamps)} windows, from {steps.min():.3f} to {steps.max():.3f} s apart.")


def main():
    parts = {each.__name__: each for each in (one, training, dense, beds, day)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--seconds", type=int, default=120)
    given = parser.parse_args()
    if not {*given.parts} <= parts.keys() or given.seconds < 2 * WINDOW_S:
        parser.error(f"the parts are {', '.join(parts)}, and --seconds starts at {2 * WINDOW_S}")
    os.environ["LSLAPICFG"] = str(Path(nasion.demo.__file__).with_name("lsl_api.cfg"))
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.parts or parts:
            (folder := Path(scratch, name)).mkdir()
            parts[name](folder, given.seconds)
    finish()


if __name__ == "__main__":
    main()
