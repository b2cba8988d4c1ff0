"""The units under a real systemd, set up as the manual says. `make test-systemd` runs these."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support.commands import wait_for
from tests.support.synthetic_sites import write_site

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not Path("/lib/systemd/systemd").exists() or os.geteuid() != 0,
        reason="needs systemd's programs, and root",
    ),
]

BOOT = Path(__file__).parents[2] / "packaging" / "boot-systemd.sh"
NASION = "/opt/nasion/bin/python", "-m", "nasion"
HUB = "/var/lib/nasion"
# North is a bedside that records. South only trains, and its folder is not below /var/lib.
NORTH, SOUTH = "/var/lib/nasion-site", "/home/eeg/south site"
UNITS = "nasion-coordinator", "nasion-site", "south"


class Machine:
    """Commands run inside the namespaces of the booted systemd."""

    def __init__(self, init):
        self._enter = [
            "nsenter",
            f"--target={init}",
            "--all",
            "env",
            "-i",
            "PATH=/usr/bin:/usr/sbin",
        ]
        self.root = Path(f"/proc/{init}/root")

    def run(self, *words, check=True):
        done = subprocess.run([*self._enter, *words], capture_output=True, text=True, timeout=600)
        assert not (check and done.returncode), done.stderr + self.journal()
        return done.stdout.strip()

    def nasion(self, *words):
        return self.run(
            "setpriv", "--reuid=nasion", "--regid=nasion", "--clear-groups", *NASION, *words
        )

    def show(self, unit, name):
        return self.run("systemctl", "show", "--value", f"--property={name}", unit)

    def journal(self, *options):
        return self.run("journalctl", "--output=cat", *options, check=False)

    def study(self):
        return json.loads(self.nasion("coordinator", "status", HUB, "--json"))["studies"][-1]

    def wait_for(self, condition):
        try:
            return wait_for(condition, timeout=600)
        except AssertionError:
            print(self.journal())
            raise

    def override(self, unit, setting):
        (folder := self.root / f"etc/systemd/system/{unit}.service.d").mkdir(exist_ok=True)
        (folder / f"{setting.partition('=')[0]}.conf").write_text(f"[Service]\n{setting}\n")
        self.run("systemctl", "daemon-reload")


def _init_below(booting):
    assert booting.poll() is None, "systemd did not boot"
    with suppress(psutil.NoSuchProcess):
        below = psutil.Process(booting.pid).children(recursive=True)
        return next((each.pid for each in below if each.name() == "systemd"), None)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("systemd")
    with subprocess.Popen(["bash", BOOT, folder, sys.executable]) as booting:
        try:
            machine = Machine(wait_for(lambda: _init_below(booting)))
            wait_for(
                lambda: machine.run("systemctl", "is-system-running", check=False) == "running"
            )
            _install(machine)
            yield machine
        finally:
            booting.terminate()


def _install(machine):
    machine.run("useradd", "--system", "--user-group", "nasion")
    for seed, name in enumerate(["north", "south", "amplifier"]):
        data = machine.root / "var/eeg" / name
        write_site(data, TEN_TWENTY[: 8 + seed], 250, subjects=3, seed=seed)
    machine.run("chown", "-R", "nasion:", "/var/eeg")
    machine.run("install", "-d", "-o", "nasion", "-m", "700", HUB, NORTH, SOUTH)
    machine.nasion("coordinator", "init", HUB, "--host=localhost", "--port=7443")
    machine.run(*NASION, "coordinator", "service", HUB, "--install")
    machine.run("systemctl", "daemon-reload")
    machine.run("systemctl", "enable", "--now", "nasion-coordinator")
    for name, folder in [("north", NORTH), ("south", SOUTH)]:
        invitation = machine.nasion("coordinator", "invite", HUB, name)
        machine.nasion(
            "site", "join", folder, invitation, f"--data=/var/eeg/{name}", "--auto-approve"
        )
    bedside = "--stream=bed-4", "--record", "--port=8080"
    machine.run(*NASION, "site", "service", NORTH, *bedside, "--install")
    south = machine.run(*NASION, "site", "service", SOUTH)
    (machine.root / "etc/systemd/system/south.service").write_text(south)
    for unit in UNITS[1:]:
        machine.override(unit, "RestartSec=1")
    machine.run("systemctl", "enable", "--now", *UNITS[1:])


@pytest.mark.parametrize("unit", UNITS)
def test_a_unit_becomes_ready_and_is_confined(machine, unit):
    assert (machine.show(unit, "SubState"), machine.show(unit, "NRestarts")) == ("running", "0")
    pid = machine.show(unit, "MainPID")
    lines = machine.run("cat", f"/proc/{pid}/status").splitlines()
    status = {key: value.split() for key, _, value in (line.partition(":") for line in lines)}
    assert status["Uid"][0] == machine.run("id", "-u", "nasion")
    assert (status["NoNewPrivs"], status["Seccomp"], status["CapBnd"]) == (["1"], ["2"], ["0" * 16])

    def may_write(folder):
        options = machine.run("findmnt", f"--task={pid}", "-no", "OPTIONS", "--target", folder)
        return options.splitlines()[-1].startswith("rw")

    own = {"nasion-coordinator": [HUB], "nasion-site": [NORTH, "/var/eeg/north"], "south": [SOUTH]}
    folders = "/etc", HUB, NORTH, SOUTH, "/var/eeg/north", "/var/eeg/south"
    assert [folder for folder in folders if may_write(folder)] == own[unit]


def test_the_coordinator_listens_by_the_time_that_it_is_ready(machine):
    connect = "bash", "-c", "systemctl restart nasion-coordinator && : </dev/tcp/127.0.0.1/7443"
    machine.run(*connect)
    machine.wait_for(lambda: machine.show("nasion-coordinator", "StatusText") == "Serving")


def test_a_study_outlasts_a_kill_of_each_unit_and_its_model_reaches_the_bedside(machine):
    settings = "--set=federation.rounds=40", "--set=federation.min_sites=2"
    machine.nasion("coordinator", "submit", HUB, "seizure", *settings)
    machine.wait_for(lambda: machine.study()["round"] >= 1)
    machine.run("systemctl", "kill", "--kill-whom=main", "--signal=KILL", *UNITS)
    assert machine.study()["state"] == "running"
    machine.wait_for(lambda: machine.study()["state"] in ("done", "failed"))
    assert (machine.study()["state"], machine.study()["round"]) == ("done", 40)
    assert [machine.show(unit, "NRestarts") for unit in UNITS] == ["1"] * 3

    replay = "replay", "/var/eeg/amplifier/s01/s01.edf", "--name=bed-4"
    machine.run("systemd-run", "--unit=amplifier", "--property=Restart=always", *NASION, *replay)
    machine.wait_for(lambda: "-- model:" in machine.journal("--unit=nasion-site"))
    machine.wait_for(lambda: any((machine.root / "var/eeg/north").glob("*/*.bdf")))
    machine.run("systemctl", "stop", "amplifier")


@pytest.mark.parametrize("unit", UNITS)
def test_the_watchdog_spares_a_healthy_unit_and_replaces_a_frozen_one(machine, unit):
    machine.override(unit, "WatchdogSec=15")
    machine.run("systemctl", "restart", unit)
    pid, started_us = (
        machine.show(unit, "MainPID"),
        int(machine.show(unit, "ActiveEnterTimestampMonotonic")),
    )
    machine.wait_for(
        lambda: int(machine.show(unit, "WatchdogTimestampMonotonic")) > started_us + 20e6
    )
    assert machine.show(unit, "MainPID") == pid
    machine.run("systemctl", "kill", "--kill-whom=main", "--signal=STOP", unit)
    machine.wait_for(
        lambda: (
            machine.show(unit, "NRestarts") == "1" and machine.show(unit, "SubState") == "running"
        )
    )
    assert f"{unit}.service: Failed with result 'watchdog'" in machine.journal()
    assert "code=killed, status=6/ABRT" in machine.journal(f"--unit={unit}")  # and not "dumped"


def test_the_units_stop_cleanly_and_have_logged_no_traceback(machine):
    machine.run("systemctl", "stop", *UNITS)
    print(journal := machine.journal())
    assert [machine.show(unit, "Result") for unit in UNITS] == ["success"] * 3
    assert "Traceback" not in journal
    assert "Listening on" in machine.journal("--unit=nasion-coordinator", "--priority=6..6")
