"""Nasion as a Windows program, under Wine, beside Linux's. `make test-windows` runs these."""

import json
import os
import re
import subprocess
import sys
from urllib.request import urlopen

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nasion_edge.site.state.folder import KEY
from nasion_models.onnx_files.model_file import weights_in
from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support.commands import nasion, wait_for
from tests.support.federations import federation, free_port
from tests.support.lsl_streams import replaying, unique_name
from tests.support.models_for_tests import write_model
from tests.support.synthetic_sites import write_site
from tests.workstation.wine import NASION, PYTHON, console, run, windows_path

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("NASION_TEST_WINDOWS" not in os.environ, reason="run `make test-windows`"),
]

NOT_IN_THE_CODE_PAGE = "Łódź 脑电"
BRIEF = "--method=channel-set", "--set=federation.rounds=3"


def patiently(condition):
    return wait_for(condition, timeout=900)


def is_private(path):
    """Wine keeps an access list as a mode, with "others" for Everyone."""
    return not path.stat().st_mode & 0o007


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("windows") / NOT_IN_THE_CODE_PAGE).mkdir(mode=0o755)
    return folder


@pytest.fixture(scope="module")
def recording(home):
    deep = home.joinpath(*[f"a folder with a long name, number {n}" for n in range(7)])
    write_site(deep, TEN_TWENTY[:8], 250, subjects=[NOT_IN_THE_CODE_PAGE], seed=1)
    [path] = deep.rglob("*.edf")
    assert len(str(path)) > 260
    return path


@pytest.fixture(scope="module")
def model(home):
    return write_model(home / "model.onnx")


@pytest.fixture(scope="module")
def hospital(home):
    """A Linux coordinator and a Linux site, and a Windows site that has joined them."""
    north = write_site(home / "north-eeg", TEN_TWENTY[:8], 250, subjects=2, seed=2)
    south = write_site(home / "south-eeg", TEN_TWENTY[:11], 200, subjects=2, seed=3)
    with federation(home, {"south": south}) as real:
        invitation = nasion("coordinator", "invite", real.coordinator, "north").stdout
        words = "site", "join", home / "north", "-", "--data", north, "--auto-approve"
        run(NASION, *words, stdin=invitation.encode("utf-16"))  # as PowerShell saves it
        yield real


def test_inspect_reads_a_long_path_in_any_script_as_linux_does(recording):
    there = json.loads(run(NASION, "inspect", recording, "--json").stdout)
    here = json.loads(nasion("inspect", recording, "--json").stdout)
    for key in ("rate_hz", "duration_s", "events"):
        assert there[key] == here[key]
    assert there["channels"] == [pytest.approx(each) for each in here["channels"]]
    assert NOT_IN_THE_CODE_PAGE in run(NASION, "inspect", recording).stdout


def test_a_missing_file_with_a_long_path_gets_one_message(recording, model, tmp_path):
    missing = recording.with_name("missing.edf")
    said = run(NASION, "predict", model, missing, "--out", tmp_path, expect=2).stderr
    assert windows_path(missing) in said


def test_predict_gives_the_probabilities_that_linux_gives(recording, model, tmp_path):
    run(NASION, "predict", model, recording, "--out", out := recording.parents[1] / "out")
    nasion("predict", model, recording, "--out", tmp_path)
    name = f"{recording.stem}_predictions.tsv"
    there, here = (np.genfromtxt(folder / name, skip_header=1) for folder in (out, tmp_path))
    assert np.nanstd(here[:, -1]) > 1e-3
    assert_allclose(there, here, atol=1e-4)


def test_files_are_private_and_replaced_once_their_readers_have_left(tmp_path):
    script = """if True:
        import threading
        from pathlib import Path
        from nasion_protos.base.files import *

        write_whole(Path("public"), "")
        write_whole(key := Path("key"), "old", private=True)
        make_private_folder(Path("private"))
        threading.Timer(1, key.open().close).start()
        write_whole(key, "new\\n", private=True)
        with key.open():
            try:
                write_whole(key, "never")
            except PermissionError as error:
                print(error.filename, error.strerror)
        restrict_to_owner(Path("open/was-open"))
    """
    (tmp_path / "open/was-open").mkdir(mode=0o755, parents=True)
    said = run(PYTHON, "-c", script, cwd=tmp_path).stdout
    assert said.startswith("key It is open in another program")
    assert (tmp_path / "key").read_bytes() == b"new\n"
    private = {path.name for path in tmp_path.rglob("*") if is_private(path)}
    assert private == {"key", "private", "was-open"}


def test_onnxruntime_is_told_to_trace_nothing_before_it_sees_a_model(model):
    script = """if True:
        import sys, pathlib
        from nasion_models.onnx_files.runtime import open_session

        def note(frame, event, called):
            if event == "c_call":
                print(called.__name__)

        content = pathlib.Path(sys.argv[1]).read_bytes()
        import onnxruntime
        sys.setprofile(note)
        open_session(content)
    """
    calls = run(PYTHON, "-c", script, model).stdout.split()
    assert calls.index("disable_telemetry_events") < calls.index("initialize_session")


def test_a_windows_site_trains_with_linux_ones_outlasts_a_kill_and_stops_at_ctrl_c(hospital, home):
    site = home / "north"
    assert is_private(site) and is_private(site / KEY)
    with console(NASION, "site", "run", site) as killed:
        patiently(lambda: killed.shows("Connected to"))
        assert "running" in run(NASION, "site", "run", site, expect=1).stderr
    with console(NASION, "site", "run", site) as running:
        hospital.submit("seizure", *BRIEF, "--set=federation.min_sites=2")
        patiently(lambda: running.shows("") and hospital.study()["state"] in ("done", "failed"))
        exported = hospital.finish()
        patiently(lambda: running.shows("") and (site / "model.onnx").exists())
        status = json.loads(run(NASION, "site", "status", site, "--json").stdout)
        assert status["running"] and status["connected"] and not status["problem"]
        assert running.press_ctrl_c() == 0
    assert running.output.endswith("Stopped.\n")
    run(NASION, "site", "audit", site)

    sites = (f"--site={name}={home / f'{name}-eeg'}" for name in ("north", "south"))
    nasion("simulate", "seizure", *sites, *BRIEF, "--out", home / "on-linux")
    expected = weights_in((home / "on-linux" / "model.onnx").read_bytes())
    for name, values in weights_in(exported.read_bytes()).items():
        assert_allclose(values, expected[name], atol=1e-3, rtol=1e-3, err_msg=name)


def test_live_judges_a_stream_from_linux_as_predict_judges_its_file(recording, model, tmp_path):
    nasion("predict", model, recording, "--out", tmp_path)
    [table] = tmp_path.glob("*_predictions.tsv")
    expected = np.genfromtxt(table, skip_header=1)[:, -1]
    with replaying(recording, speed=4) as stream:
        words = "--stream", stream, "--duration=60", "--wait=600", "--json"
        lines = run(NASION, "live", model, *words).stdout.splitlines()
    found = [each["probabilities"] for each in map(json.loads, lines) if each.get("probabilities")]
    assert len(found) > 30
    assert_allclose([each["seizure"] for each in found], expected[: len(found)], atol=1e-3)


def test_the_monitor_page_is_served_and_a_port_in_use_is_refused(model):
    words = NASION, "live", model, "--stream", unique_name(), "--wait=900", f"--port={free_port()}"
    with console(*words) as first:
        patiently(lambda: first.shows("token="))
        with urlopen(re.search(r"http://\S+", first.output)[0]) as page:
            assert b"not a medical device" in page.read()
        run(*words, expect=2)
        assert first.press_ctrl_c() == 0


def test_ctrl_c_ends_a_recording_of_a_windows_stream_with_a_whole_file(hospital, home, recording):
    stream, files = unique_name(), home / "north-eeg" / "p9"
    words = "site", "record", home / "north", "--stream", stream, "--subject=p9", "--wait=600"
    with console(NASION, "replay", recording, "--name", stream) as amplifier:
        with console(NASION, *words) as recorder:
            patiently(
                lambda: recorder.shows("") and any(f.stat().st_size > 5e4 for f in files.glob("*"))
            )
            assert recorder.press_ctrl_c() == 0
        assert amplifier.press_ctrl_c() == 0
    [file] = files.iterdir()
    found = json.loads(nasion("inspect", file, "--json").stdout)
    assert (found["rate_hz"], len(found["channels"])) == (250, 8)
    assert found["duration_s"] > 5


def test_a_site_at_the_bedside_takes_its_training_process_with_it(hospital, home, recording):
    site = home / "north"
    with (
        replaying(recording, speed=1) as stream,
        console(NASION, "site", "run", site, "--stream", stream, "--record") as running,
    ):
        patiently(lambda: running.shows("Connected to"))
        patiently(lambda: running.shows("") and any((home / "north-eeg").glob("[!ps]*/*.bdf")))
        assert running.press_ctrl_c() == 0
    assert not json.loads(run(NASION, "site", "status", site, "--json").stdout)["running"]


def test_the_demo_runs_with_a_windows_coordinator_too(home):
    assert "model.onnx" in run(NASION, "demo", "--out", home / "demo").stdout


def test_public_files_of_every_format_are_read_as_on_linux(real_data):
    script = """if True:
        import json, sys
        from pathlib import Path
        from nasion import InputError
        from nasion_edge.recordings.archive.folder import read_recording

        found = {}
        for path in sorted((top := Path(sys.argv[1])).rglob("*.*")):
            try:
                each = read_recording(path)
            except InputError:
                continue
            events = [(round(e.onset_s, 4), round(e.duration_s, 4), e.label) for e in each.events]
            found[path.relative_to(top).as_posix()] = repr(each.channels), each.rate_hz, events
        print(json.dumps(found))
    """
    here = subprocess.check_output([sys.executable, "-c", script, real_data / "formats"])
    there = run(PYTHON, "-c", script, real_data / "formats").stdout
    assert len(json.loads(here)) > 20
    assert json.loads(there) == json.loads(here)
