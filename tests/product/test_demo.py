import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import threading
from contextlib import closing, contextmanager, suppress

import pytest

from nasion.demo.bedside import judge
from nasion.demo.hospitals import BEDSIDE
from nasion.demo.processes import Commands
from nasion.demo.scenario import new_folder
from nasion.demo.synthetic import synthesize
from nasion_edge.recordings.archive.folder import read_recording
from nasion_protos.base.errors import InputError, NasionError
from tests.support.commands import COMMAND, nasion, running, wait_for
from tests.support.lsl_streams import Amplifier, unique_name
from tests.support.namespaces import ISOLATED, has_namespaces

HIDE_TELEMETRY = ("CI", "ORT_DISABLE_TELEMETRY")
posix_only = pytest.mark.skipif(os.name != "posix", reason="uses process groups and signals")


@contextmanager
def demo_in_its_own_group(out, under=()):
    """On leaving, checks that the demo has ended all that it started."""
    environment = {k: v for k, v in os.environ.items() if not (under and k in HIDE_TELEMETRY)}
    if wheel := os.environ.get("NASION_TEST_WHEEL"):  # a folder that it was installed into
        environment["PYTHONPATH"] = wheel
    with subprocess.Popen(
        [*under, *COMMAND, "demo", "--out", out],
        cwd=out.parent,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as demo:
        try:
            yield demo
            with pytest.raises(ProcessLookupError):
                os.killpg(demo.pid, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(demo.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """One run: where possible, cut off from the network and with its system calls traced."""
    root = tmp_path_factory.mktemp("demo")
    out, trace, under = root / "my demo", root / "trace", []
    if shutil.which("strace") and has_namespaces():
        calls = "trace=connect,sendto,sendmsg,sendmmsg"
        under = [*ISOLATED, "strace", "-fqq", "--seccomp-bpf", "-s0", "-e", calls, "-o", trace]
    with demo_in_its_own_group(out, under) as demo:
        shown, errors = demo.communicate(timeout=900)
    assert (demo.returncode, errors) == (0, "")
    return out, shown, trace


@posix_only
def test_the_demo_reaches_for_no_address_but_loopback_and_looks_up_no_name(finished):
    if not finished[2].exists():
        pytest.skip("needs strace and a network namespace")
    trace = finished[2].read_text()
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', trace))
    assert "127.0.0.1" in addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not re.search(r"htons\((53|853|5353|5355)\)|systemd/resolve", trace)


@posix_only
def test_the_demo_catches_the_seizure_and_leaves_a_federation_that_can_be_used(finished, tmp_path):
    out, shown, _ = finished
    assert "synthetic" in shown
    assert shown.index("ALARM") < shown.index("Caught the seizure")
    assert len(list(out.glob("*-eeg/*/*.bdf"))) == 6
    assert any(out.glob("**/cache/*"))

    advice = shown[shown.index("To try next:") : shown.index("of your own")].splitlines()[1:-1]
    change_folder, *commands = map(shlex.split, advice)
    assert change_folder == ["cd", str(out)]
    assert commands
    for _, *arguments in commands:
        nasion(*arguments, cwd=out)

    labels, log = ["C3", "C4", "Cz"], tmp_path / "record.log"
    amplifier = Amplifier(labels)
    arguments = ["--stream", amplifier.name, "--subject", "new", "--wait", 60, "--json"]
    with running("site", "record", out / "north", *arguments, log=log) as recorder:
        amplifier.await_consumer()
        amplifier.send(synthesize(labels, 100, 60, seed=0))
        wait_for(lambda: any(out.glob("north-eeg/new/*.bdf")))
    assert recorder.returncode == 0, "SIGTERM is an orderly end"
    result = json.loads(log.read_text()[log.read_text().index("{") :])
    [file] = (out / "north-eeg" / "new").iterdir()
    assert read_recording(file).duration_s >= result["duration_s"] > 0


@posix_only
@pytest.mark.parametrize("how", ["Ctrl-C", "SIGTERM"])
def test_an_interrupted_demo_leaves_no_process(tmp_path, how):
    with demo_in_its_own_group(tmp_path) as demo:
        wait_for(lambda: (tmp_path / "logs" / "record-p11.log").exists(), timeout=300)
        if how == "Ctrl-C":
            os.killpg(demo.pid, signal.SIGINT)
        else:
            demo.terminate()
        _, errors = demo.communicate(timeout=120)
    assert demo.returncode == 1
    assert errors.startswith("Stopped")


def test_a_command_that_fails_is_named_with_its_reason_and_the_others_are_ended(tmp_path):
    BEDSIDE.write_edf(tmp_path / "a.edf")
    with closing(Commands(tmp_path, threading.Event())) as commands:
        waiting = commands.start("waiting", "replay", "a.edf", "--name", unique_name())
        commands.start("amplifier", "replay", "absent.edf", "--name", unique_name())
        with pytest.raises(NasionError, match=r"(?s)amplifier ended with exit code 2.*absent.edf"):
            commands.wait_until(lambda: False, "nothing")
    assert waiting.has_ended


def test_a_folder_that_holds_anything_gets_a_new_one_inside_it(tmp_path):
    (mine := tmp_path / "model.onnx").write_text("mine")
    assert new_folder(tmp_path / "new") == tmp_path / "new"
    assert [new_folder(tmp_path).name for _ in range(2)] == ["demo-2", "demo-3"]
    with pytest.raises(InputError, match="not a folder"):
        new_folder(mine)


def test_an_alarm_outside_the_seizure_does_not_count_as_catching_it():
    assert str(judge([20, 95], (55, 30))) == "The model missed the seizure. False alarms: 2."
    assert judge([20, 61, 70], (55, 30)).delay_s == 6
