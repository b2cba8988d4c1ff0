"""The units, the notify socket, and a disk that fills up."""

import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nasion_models.onnx_files.model_file import weights_in
from tests.support.commands import COMMAND, nasion
from tests.support.federations import Federation
from tests.support.namespaces import require_namespaces
from tests.support.site_folders import new_site
from tests.support.tiny_studies import start_study, tiny_plan
from tests.support.toy_sites import enrol, run_toy, toy_changes, toy_processes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux's")


@pytest.fixture
def real(tmp_path):
    with ExitStack() as stack:
        yield Federation(tmp_path / 'a "100%" $odd name', stack)


def analysed(unit, verb, *options):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze")
    found = subprocess.run(
        ["systemd-analyze", verb, *options, unit], capture_output=True, text=True
    )
    assert found.returncode == 0, found.stderr
    return found.stdout + found.stderr


@pytest.mark.parametrize("role", ["coordinator", "site"])
def test_a_unit_is_valid_hardened_and_not_for_root(real, role, tmp_path):
    folder = real.coordinator if role == "coordinator" else new_site(real.root / "site", 1).path
    unit = tmp_path / f"nasion-{role}.service"
    unit.write_text(text := nasion(role, "service", folder).stdout)
    assert re.search(r"^User=(?!root$)\w", text, re.M)
    assert r"a \"100%%\" $$odd name" in text
    assert unit.name not in analysed(unit, "verify")
    exposure = re.search(r"level for \S+: ([\d.]+)", analysed(unit, "security", "--offline=true"))
    assert float(exposure[1]) <= 2.0
    assert "unprivileged" in nasion(role, "service", folder, "--user=root", expect=2).stderr


@pytest.mark.parametrize("role", ["coordinator", "site"])
def test_without_privileges_it_is_ready_feeds_the_watchdog_and_stops_cleanly(real, role, tmp_path):
    require_namespaces()
    words = ["coordinator", "serve", real.coordinator]
    if role == "site":
        file = new_site(real.root / "site", 1).path / "site.toml"
        file.write_text(file.read_text().replace(":1", f":{real.folder.settings.port}"))
        words = ["site", "run", file.parent]
    unprivileged = ["unshare", "--map-user=1000", "--map-group=1000"]
    log = tmp_path / "journal"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, log.open("wb") as journal:
        systemd.bind(f"\0nasion-test-{os.getpid()}")
        systemd.settimeout(120)
        stream = os.fstat(journal.fileno())
        told = {"NOTIFY_SOCKET": f"@nasion-test-{os.getpid()}", "WATCHDOG_USEC": "1000000"}
        told["JOURNAL_STREAM"] = f"{stream.st_dev}:{stream.st_ino}"
        command = [*unprivileged, *COMMAND, *words]
        with subprocess.Popen(command, env=os.environ | told, stderr=journal) as service:
            try:
                heard = [systemd.recv(4096)]
                if role == "coordinator":
                    socket.create_connection(("127.0.0.1", real.folder.settings.port)).close()
                while heard.count(b"WATCHDOG=1") < 3:
                    heard.append(systemd.recv(4096))
            finally:
                service.terminate()
    assert (heard[0], service.returncode) == (b"READY=1", 0)
    assert log.read_text().endswith("<6>Stopped.\n")
    assert all(re.match(r"<[36]>", line) for line in log.read_text().splitlines())


def test_a_full_disk_stops_the_study_and_it_goes_on_unharmed_once_there_is_room(real, tmp_path):
    """The coordinator's folder is on a small disk that only its own mount namespace has."""
    require_namespaces()
    weights, small = {"kernel": np.zeros(50_000, np.float32)}, tmp_path / "small"
    small.mkdir()
    script = (
        'mount -t tmpfs -o size=24m none "$1" && cp -r "$2" "$1/hub" && '
        'head -c 20000000 /dev/zero > "$1/ballast" && exec "${@:3}" coordinator serve "$1/hub"'
    )
    with ExitStack() as stack, toy_processes() as start:
        real.serve()
        sites = [enrol(real, name) for name in "ab"]
        real.kill("coordinator")
        start_study(real.folder.store, tiny_plan(rounds=20), weights)
        words = ["unshare", "--map-root-user", "--mount", "bash", "-c", script, "-", small]
        log = stack.enter_context((real.root / "coordinator.log").open("ab"))
        serving = subprocess.Popen([*words, real.coordinator, *COMMAND], stderr=log)
        real.processes["coordinator"] = stack.enter_context(serving)
        stack.callback(serving.terminate)
        for site in sites:
            start(run_toy, site.path)
        real.wait_for(lambda: "Stopped, until the state can be written" in real.log("coordinator"))
        assert ": done." not in real.log("coordinator")
        inside = Path(f"/proc/{serving.pid}/root{small}")
        (inside / "ballast").unlink()
        real.wait_for(lambda: ": done." in real.log("coordinator"))
        model = (inside / "hub/models/study-1/round-20.onnx").read_bytes()
    changes = [toy_changes(site, n, weights)["kernel"] for site in "ab" for n in range(1, 21)]
    assert_allclose(weights_in(model)["kernel"], sum(changes) / 2, atol=1e-4)
    assert "Traceback" not in real.log("coordinator")
