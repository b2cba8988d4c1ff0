"""A first run that is killed while it fills the cache, on synthetic EEG."""

import os
import subprocess

import onnx
import pytest

from tests.support.commands import COMMAND, nasion, wait_for
from tests.support.synthetic_sites import write_site

ELECTRODES = ["Fp1", "F7", "T7", "P7", "O1", "F3", "C3", "P3"]
SUBJECTS = 10


@pytest.mark.slow
def test_a_killed_first_run_resumes_and_gives_the_weights_of_an_unbroken_one(tmp_path):
    # Enough for the work to go to other processes.
    data = write_site(
        tmp_path / "data", ELECTRODES, 256, subjects=SUBJECTS, seed=0, duration_s=2700
    )
    words = ["simulate", "seizure", f"--site=north={data}", "--set=federation.min_sites=1"]
    words += ["--set=federation.rounds=2", "--out"]

    def using(cache):
        return {"env": os.environ | {"NASION_CACHE": str(tmp_path / cache)}}

    def finished():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("broken/[!.]*.features")}

    with subprocess.Popen([*COMMAND, *words, tmp_path / "a"], **using("broken")) as first:
        wait_for(lambda: len(finished()) >= 2)
        first.kill()
    before = finished()
    assert len(before) < SUBJECTS
    nasion(*words, tmp_path / "a", **using("broken"), timeout=900)
    assert before.items() < finished().items()

    nasion(*words, tmp_path / "b", **using("unbroken"), timeout=900)
    resumed, unbroken = (onnx.load(tmp_path / out / "model.onnx").graph for out in "ab")
    assert resumed.initializer and resumed.initializer == unbroken.initializer
