"""`site run --stream` in a real federation, with the monitor page in a real browser."""

import json
import re
import threading
from contextlib import contextmanager
from types import SimpleNamespace
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import psutil
import pytest
from pylsl import local_clock

from nasion.demo.synthetic import synthesize
from nasion_edge.recordings.labels.corpora.bids import read_events
from tests.support.browser import tab_at
from tests.support.commands import nasion, running, wait_for
from tests.support.federations import federation
from tests.support.lsl_streams import Amplifier, unique_name
from tests.support.synthetic_sites import write_site

LABELS = ["Fp1", "F7", "T3", "T5", "O1", "C3"]
STREAM, BED = unique_name(), f"<b>{unique_name()}</b>"


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    root = tmp_path_factory.mktemp("bedside")
    data = write_site(root / "data", LABELS, 250, subjects=3, seed=1)
    with federation(root) as real:
        real.join("north", data, "--auto-approve")
        streams = f"--stream=name={STREAM},bed={BED}", f"--stream={unique_name()}"
        real.run("north", *streams, "--record", "--monitor", "--json")
        trained_on(real, rounds=6)
        real.wait_for(lambda: "done. The model" in real.log("north"))
        real.address = (root / "north" / "monitor.url").read_text().strip()
        yield real


@pytest.fixture(scope="module")
def amplifier(real):
    (amplifier := Amplifier(LABELS, 250, name=STREAM)).await_consumer()
    real.wait_for(lambda: not shown(real)["problems"] or amplifier.send(np.zeros((6, 250))) is None)
    return amplifier


def trained_on(real, rounds):
    settings = f"--set=federation.rounds={rounds}", "--set=federation.min_sites=1"
    real.train("seizure", "--method=channel-set", *settings)
    return windows_in_use(real)


def windows_in_use(real):
    """By the site's own log: what it tells the coordinator hides a change in few subjects."""
    logged = re.findall(r"to train on: (\d+) background, (\d+) seizure", real.log("north"))
    return np.array(logged[-1], int)


def ask(real, path, body=None, token=None):
    base, own = real.address.split("/?token=")
    request = Request(base + path, body and json.dumps(body).encode())
    request.add_header("Authorization", f"Bearer {token or own}")
    try:
        with build_opener(ProxyHandler({})).open(request, timeout=30) as reply:
            return reply.status, reply.read()
    except HTTPError as error:
        with error:
            return error.code, error.read()


def shown(real):
    return json.loads(ask(real, "/beds/0")[1])["shown"]


@contextmanager
def ticking(amplifier):
    """Quiet EEG, in real time."""
    stop = threading.Event()

    def send():
        for part in np.split(synthesize(LABELS, 250, 300, seed=5), 1500, axis=1):
            amplifier.send(part)
            if stop.wait(0.2):
                return

    (thread := threading.Thread(target=send)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def listen(tab):
    """Allows the sound, as a first key does, and counts the tones that reach the speaker."""
    tab.await_text("Events")
    tab.press("x")
    tab.await_text("Mute")
    tab.value_of("""(() => {
        const {start} = OscillatorNode.prototype;
        window.tones = 0;
        OscillatorNode.prototype.start = function (at) { tones++; start.call(this, at); };
    })()""")


def check_the_sound(tab):
    def rings():
        return tab.value_of("tones = rungAt = 0, sound(), tones > 0")

    tab.await_text(f"Alarm in {BED}")
    wait_for(lambda: tab.value_of("tones"))
    tab.click("Mute")
    assert not rings()
    tab.click("Muted")
    assert rings()
    tab.click("Acknowledge")
    assert not rings()
    assert "Alarm in" not in tab.text()


def test_a_rejected_alarm_and_a_missed_event_become_labels_that_the_next_round_trains_on(
    real, amplifier, tmp_path
):
    before = windows_in_use(real)
    with tab_at(real.address, tmp_path) as tab:
        listen(tab)
        amplifier.clock = max(amplifier.clock, local_clock())  # however slowly the browser started
        amplifier.send(synthesize(LABELS, 250, 60, seizures=[(40, 20)], seed=5))
        real.wait_for(lambda: shown(real)["incidents"])
        with ticking(amplifier):
            check_the_sound(tab)
            tab.click("Reject")
            tab.await_text("rejected")
            tab.await_text("running: seizure 0.")
            assert BED in tab.text()
            assert shown(real)["model"] in tab.text()
            assert tab.value_of("document.querySelectorAll('#evidence title').length") >= 4
        [sidecar] = (real.root / "data").glob("unnamed-*/*_events.tsv")
        [rejected] = read_events(sidecar)
        assert rejected.label == "rejected"
        background, seizure = trained_on(real, rounds=1) - before
        assert seizure == 0
        assert 10 < background == pytest.approx(rejected.duration_s, abs=3)

        tab.await_text("no signal")
        assert "seizure 0." not in tab.text()
        tab.click("Undo")
        real.wait_for(lambda: not sidecar.exists())
        box = tab.value_of("trace.scrollIntoView(), trace.getBoundingClientRect().toJSON()")
        tab.drag((box["x"] + 200, box["y"] + 20), (box["x"] + 300, box["y"] + 20))
        tab.click("Mark a missed seizure")
        real.wait_for(sidecar.exists)
        [missed] = read_events(sidecar)
        assert (missed.label, missed.duration_s > 5) == ("seizure", True)

    [reviews] = (real.root / "north" / "events").glob("*_reviews.tsv")
    assert reviews.read_text().splitlines()[1].endswith("seizure\tmissed")


def test_a_verdict_from_the_sites_review_is_trained_on_in_its_next_round(real):
    before, log = trained_on(real, rounds=1), real.root / "review.log"
    with running("site", "review", real.root / "north", "--json", log=log):
        found = wait_for(lambda: re.search(r'"(http\S+)"', log.read_text()))
        review = SimpleNamespace(address=found[1])
        assert json.loads(ask(review, "/recordings/0")[1])["name"] == "s01/s01.edf"
        missed = {"kind": "missed", "start_s": 10, "end_s": 30, "by": "reader", "seen": 0}
        assert ask(review, "/recordings/0/verdicts", missed, "wrong")[0] == 401
        assert ask(review, "/recordings/0/verdicts", missed)[0] == 200
    assert (trained_on(real, rounds=1) - before).tolist() == [-20, 20]


def test_the_page_needs_its_token_and_a_verdict_cannot_land_on_the_next_patient(real, amplifier):
    stay = shown(real)["stay"]
    missed = {"stay": stay, "action": "missed", "start_s": 1, "end_s": 2}
    assert ask(real, "/", token="wrong")[0] == ask(real, "/beds/0", missed, "wrong")[0] == 401
    for fault in [{"end_s": 0}, {"start_s": "NaN"}, {"action": "review", "number": 99}, {"x": 1}]:
        assert ask(real, "/beds/0", missed | fault)[0] == 400
    assert ask(real, "/beds/0", {"stay": stay, "action": "new-patient"})[0] == 200
    real.wait_for(lambda: shown(real)["stay"] != stay)
    assert (shown(real)["incidents"], shown(real)["trace"]) == ([], [])
    assert b"Another patient" in ask(real, "/beds/0", missed)[1]


def test_judging_goes_on_without_the_coordinator_and_the_trainer(real, amplifier):
    site = psutil.Process(real.processes["north"].pid)
    [trainer] = site.children()
    assert trainer.nice() > site.nice() or site.nice() == 19
    assert (
        "already running"
        in nasion("site", "run", real.root / "north", "--stream=x", expect=1).stderr
    )
    real.kill("coordinator")
    trainer.kill()
    with ticking(amplifier):
        real.wait_for(lambda: shown(real)["state"] == "running")
        real.wait_for(lambda: [each for each in site.children() if each != trainer])


def test_a_killed_site_leaves_no_trainer_and_its_page_shows_nothing_stale(
    real, amplifier, tmp_path
):
    trainers = psutil.Process(real.processes["north"].pid).children()
    with tab_at(real.address, tmp_path) as tab, ticking(amplifier):
        tab.await_text("running: seizure")
        real.kill("north")
        tab.await_text("does not answer")
        assert "seizure" not in tab.text()
    real.wait_for(lambda: not any(map(is_alive, trainers)))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
