"""Time and peak memory of `nasion predict` on a 2.4-hour and a 24-hour EDF.

    python benchmarks/long_recording.py

Needs 1 GB in the temporary folder. Exits with 1 if the long run passes 300 MB, or takes more
than 11 times the processor time of the short one. Windows gives only the time on the clock.
"""

import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RATE_HZ = 256
PIECE_S = 288
HOURS = (2.4, 24.0)
MOST_MB = 300
MOST_RATIO = 11
NASION = [sys.executable, "-m", "nasion"]


def prepare(folder: Path) -> None:
    """Train a small model, and write each long file by repeating a few minutes of EEG."""
    import edfio

    from nasion.demo.synthetic import synthesize
    from nasion_protos.base.electrodes import TEN_TWENTY

    piece = folder / "site" / "piece.edf"
    piece.parent.mkdir()
    samples = synthesize(TEN_TWENTY, RATE_HZ, PIECE_S, seizures=[(200, 40)], seed=0)
    signals = [
        edfio.EdfSignal(row.astype(float), RATE_HZ, label=label, physical_dimension="uV")
        for label, row in zip(TEN_TWENTY, samples, strict=True)
    ]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(200, 40, "seizure")]).write(piece)
    settings = ["--set", "federation.rounds=5", "--set", "federation.min_sites=1"]
    subprocess.run(
        [*NASION, "simulate", "seizure", f"--site=a={piece.parent}", f"--out={folder}", *settings],
        check=True,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"NASION_CACHE": str(folder / "cache")},
    )

    content, header_bytes = edfio.Edf(signals).to_bytes(), 256 * (len(signals) + 1)
    for hours in HOURS:
        seconds = round(hours * 3600)
        with (folder / f"{hours}h.edf").open("wb") as file:
            file.write(content[:236] + f"{seconds:<8}".encode() + content[244:header_bytes])
            for _ in range(seconds // PIECE_S):
                file.write(content[header_bytes:])


def predict(folder: Path, hours: float) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of processor time and peak MB; the last two NaN on Windows."""
    files = [folder / "model.onnx", folder / f"{hours}h.edf"]
    began = time.perf_counter()
    cpu_s = peak_mb = float("nan")
    command = [*NASION, "predict", *map(str, files), f"--out={folder / 'out'}"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        if hasattr(os, "wait4"):
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            cpu_s = usage.ru_utime + usage.ru_stime
            peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    if process.returncode:
        sys.exit("nasion predict failed.")
    return time.perf_counter() - began, cpu_s, peak_mb


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        # A child's peak memory starts from its parent's, so this process must stay small.
        preparing = multiprocessing.get_context("spawn").Process(target=prepare, args=[Path(name)])
        preparing.start()
        preparing.join()
        if preparing.exitcode:
            return 1
        short, long = (predict(Path(name), hours) for hours in HOURS)
    for hours, (wall_s, cpu_s, peak_mb) in zip(HOURS, (short, long), strict=True):
        print(f"{hours:4} h: {wall_s:5.1f} s ({cpu_s:.1f} s of processor time), {peak_mb:.0f} MB")
    # Processor time, so that other work on the machine does not count.
    ratio = long[0] / short[0] if math.isnan(long[1]) else long[1] / short[1]
    print(f"Ten times the EEG took {ratio:.1f} times as long.")
    return int(long[2] > MOST_MB or ratio > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
