"""What a large archive costs a site: its first run, its second, and each round. On synthetic EEG.

    python benchmarks/archive.py [speed] [size] [files] [--hours 60 600] [--files 20000]

`speed` reads the smaller archive on one core and on two. `size` reads both archives, with fewer
channels, and trains a round on each. `files` times the rounds of a site with many small files.
The channels are bipolar, so that each is one of the model's, which is the worst case for the
cache's share. Bytes are all that the processes read, as Linux counts them, less the workers'
imports. Needs 3 GB in the temporary folder. Exits with 1 if a target is missed.
"""

import argparse
import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from targets import at_least, at_most, finish

sys.path.append(str(Path(__file__).parents[1]))

RATE_HZ = 256
DERIVATIONS = [
    *("C3-P3", "C4-P4", "Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8", "T8-P8"),
    *("P8-O2", "Fp1-F3", "F3-C3", "P3-O1", "Fp2-F4", "F4-C4", "P4-O2", "Fz-Cz", "Cz-Pz"),
]
FILES_PER_SUBJECT = 6
ONE_ROUND = ["federation.rounds=1", "federation.min_sites=1"]


def write_archive(folder, *, files, seconds, channels):
    """Copies of one EDF+, whose first samples differ so that none can stand in for another."""
    import numpy as np

    from nasion.demo.synthetic import synthesize
    from tests.support.synthetic_sites import write_edf

    piece_s, labels = min(seconds, 600), DERIVATIONS[:channels]
    seizure = (piece_s // 2, min(60, piece_s // 3))
    piece = synthesize(labels, RATE_HZ, piece_s, seizures=[seizure], seed=0)
    events = [(at + seizure[0], seizure[1], "seizure") for at in range(0, seconds, piece_s)]
    first = write_edf(folder / "a.edf", labels, RATE_HZ, np.tile(piece, seconds // piece_s), events)
    content, start = bytearray(first.read_bytes()), 256 * (channels + 2)
    first.unlink()
    for number in range(files):
        content[start : start + 8 : 2] = number.to_bytes(4, "little")
        (subject := folder / f"p{number // FILES_PER_SUBJECT}").mkdir(exist_ok=True)
        (subject / f"hour{number}.edf").write_bytes(content)
    return files * len(content)


def bytes_read():
    """With those of the workers that have ended."""
    return int(Path("/proc/self/io").read_text().split()[1])


def peak_mb(who):
    return resource.getrusage(who).ru_maxrss / 1024


def read_by_idle_workers(count, job):
    """Their imports, which are no part of the archive."""
    from nasion_edge.training.workers import local_workers

    before = bytes_read()
    with local_workers(count) as workers:
        list(workers([job] * count))
    return bytes_read() - before


def run(data, cache, cores, trains):
    from nasion.simulation.studies import load_study, plan_for
    from nasion_edge.recordings.archive.folder import scan_folder
    from nasion_edge.training.cache.jobs import compute
    from nasion_edge.training.dataset import load_dataset
    from nasion_edge.training.workers import worth_parallel_work

    study = load_study("seizure", overrides=ONE_ROUND)
    began, before = time.perf_counter(), bytes_read()
    archive = scan_folder(data, cache=cache)
    is_first = not any(cache.glob("*.features"))
    recordings = load_dataset(archive, study, cache, cores=cores).recordings
    found = {"seconds": time.perf_counter() - began, "read": bytes_read() - before}
    assert len(recordings) == len([*data.glob("*/*.edf")])
    found["peak"] = max(map(peak_mb, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)))
    if is_first and cores > 1 and worth_parallel_work(e.recording for e in archive.entries):
        found["read"] -= read_by_idle_workers(cores, partial(compute, [], study, cache))
    if trains:
        from nasion.simulation.federate import federate

        federate(plan_for(study), {"site": recordings}, compare_alone=False)
        found["peak in training"] = peak_mb(resource.RUSAGE_SELF)
    return found


def apart(work, *arguments, **options):
    """In a new process, which has remembered nothing and whose peak is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments, **options).result()


def speed(scratch, given):
    hours, data = given.hours[0], scratch / "data"
    size = apart(write_archive, data, files=hours, seconds=3600, channels=given.speed_channels)
    one, two = (apart(run, data, scratch / f"cache{cores}", cores, False) for cores in (1, 2))
    print(
        f"{hours} hours of {given.speed_channels} channels, {size / 1e9:.2f} GB: "
        f"{one['seconds']:.1f} s on one core, {two['seconds']:.1f} s on two."
    )
    at_least("times as fast on two cores", one["seconds"] / two["seconds"], 1.6)
    at_most("times that one core reads the archive", one["read"] / size, 1.2)


def size(scratch, given):
    peaks = []
    for hours in given.hours:
        data, cache = scratch / "data", scratch / "cache"
        size = apart(write_archive, data, files=hours, seconds=3600, channels=given.size_channels)
        first, second = apart(run, data, cache, 2, False), apart(run, data, cache, 2, True)
        peaks.append((first["peak"], second["peak in training"]))
        print(
            f"{hours} hours of {given.size_channels} channels, {size / 1e9:.2f} GB: the first run "
            f"takes {first['seconds']:.1f} s and the second {second['seconds']:.1f} s. The largest "
            f"process has {peaks[-1][0]:.0f} MB in reading, {peaks[-1][1]:.0f} MB in training."
        )
        cached = sum(file.stat().st_size for file in cache.iterdir())
        at_most(f"{hours} h, times that the first run reads the archive", first["read"] / size, 1.2)
        at_most(f"{hours} h, percent that the second run reads", 100 * second["read"] / size, 5)
        at_most(f"{hours} h, the cache in percent of the archive", 100 * cached / size, 20)
        shutil.rmtree(data)
        shutil.rmtree(cache)
    for stage, small, large in zip(("reading", "training"), *peaks, strict=True):
        at_most(f"percent by which the peak in {stage} grows", 100 * (large / small - 1), 25)


def files(scratch, given):
    from tests.support.site_folders import new_site, taking_part

    site = new_site(scratch, subjects=0)
    write_archive(site.data, files=given.files, seconds=12, channels=1)
    began = time.perf_counter()
    participation, broadcast = taking_part(site)
    print(f"{given.files:,} files: the first run takes {time.perf_counter() - began:.0f} s.")
    participation.work(1, broadcast, trains=True)
    checks, rounds = [], []
    for number in range(2, 7):
        began = time.perf_counter()
        participation.trainer()
        checks.append(time.perf_counter() - began)
        participation.work(number, broadcast, trains=True)
        rounds.append(time.perf_counter() - began - checks[-1])
    print(f"A whole round, with its training, takes {min(rounds):.2f} to {max(rounds):.2f} s.")
    at_most("seconds to find the folder unchanged, the worst of five", max(checks), 1)


def main():
    parts = {each.__name__: each for each in (speed, size, files)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--hours", type=int, nargs=2, default=[60, 600])
    parser.add_argument("--speed-channels", type=int, choices=range(1, 19), default=6, metavar="N")
    parser.add_argument("--size-channels", type=int, choices=range(1, 19), default=2, metavar="N")
    parser.add_argument("--files", type=int, default=20_000)
    given = parser.parse_args()
    if not {*given.parts} <= parts.keys():
        parser.error(f"the parts are {', '.join(parts)}")
    os.environ.pop("NASION_CACHE_GB", None)
    for name in given.parts or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch), given)
    finish()


if __name__ == "__main__":
    main()
