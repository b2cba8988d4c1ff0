"""`nasion review` in a real browser, by keyboard alone."""

import json
import re
from contextlib import contextmanager

import pytest

from nasion_edge.recordings.labels.verdicts import read_review
from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support.browser import tab_at
from tests.support.commands import nasion, running, wait_for
from tests.support.models_for_tests import write_trained_model
from tests.support.reviews import RATE_HZ, seizures_on
from tests.support.synthetic_sites import write_edf

HOSTILE = "</script><img src=x onerror=\"document.title='taken'\">"
SUBJECT = "p1 &amp; '$(x)'"


@pytest.fixture
def night(tmp_path):
    write_trained_model(tmp_path / "model.onnx")
    samples = seizures_on("left", 480, [(80, 40), (300, 60)])
    path = tmp_path / "data" / SUBJECT / "night.edf"
    return write_edf(path, TEN_TWENTY, RATE_HZ, samples, [(0, 480, HOSTILE), (3, 0, "__proto__")])


@contextmanager
def served(root):
    (log := root / "review.log").unlink(missing_ok=True)
    words = "review", root / "model.onnx", root / "data", "--reviewer", HOSTILE
    with running(*words, log=log) as server:
        wait_for(lambda: "Ctrl-C" in log.read_text() or server.poll() is not None)
        assert "Ctrl-C" in log.read_text()
        yield server, re.search(r"http://\S+", log.read_text())[0]
    assert "Traceback" not in log.read_text()


def settle(tab):
    wait_for(lambda: tab.value_of("state?.progress === 1 && isOnScreen() && !isSaving"))


def press(tab, *keys):
    for key in keys:
        settle(tab)
        tab.press(key)
    settle(tab)


def in_force(night):
    verdicts = read_review(night).in_force().values()
    return [(each.as_event().label, each.start_s, each.end_s) for each in verdicts]


def test_a_review_by_keyboard_survives_a_reload_and_a_killed_server(night, tmp_path):
    recorded = night.read_bytes()
    with served(tmp_path) as (server, address), tab_at(address, tmp_path) as tab:
        settle(tab)
        press(tab, "Escape", "n")
        first, second, *_ = tab.value_of("state.items.map(spanOf)")
        assert "Mostly left" in tab.text()
        press(tab, ",", ",", "s", "c", "1")
        kept = [("seizure", first[0] - 1, first[1]), ("rejected_muscle", *second)]
        assert in_force(night) == kept

        tab.call("Page.reload")
        tab.await_text("muscle\n")
        press(tab, "u")
        assert in_force(night) == kept[:1]
        press(tab, "r", "Escape", "Home", "v")
        cursor = tab.value_of("view.cursor")
        press(tab, "m", "ArrowRight", "m", ".", "e")
        kept[1:] = [("rejected", *second), ("bckg", 0, 10), ("seizure", cursor, cursor + 10.5)]
        assert in_force(night) == kept
        assert {each.by for each in read_review(night).history} == {HOSTILE}
        assert HOSTILE in tab.text()
        assert SUBJECT in tab.text()

        press(tab, "End")
        server.kill()
        server.wait()
        press(tab, "v")
        tab.await_text("may not have been saved")
        tab.await_text("does not answer")
        assert tab.value_of("Object.keys(state.verdicts).length") == len(kept)

        with served(tmp_path) as (_, address):
            tab.call("Page.navigate", url=address)
            tab.await_text("missed\n")
            assert all(word in tab.text() for word in ["confirmed", "rejected", "missed"])
            assert tab.value_of("[document.title, document.images.length]") == ["Nasion review", 0]

            tab.value_of("window.open = address => location.assign(address), 0")
            tab.press("p")
            tab.await_text("Print")
            for text in ["Event 2: seizure", "1 confirmed, 1 missed", "not a medical", HOSTILE]:
                assert text in tab.text()
            assert tab.value_of("document.querySelectorAll('section canvas').length") == 2
            assert tab.value_of("document.images.length") == 0
    assert in_force(night) == kept
    assert night.read_bytes() == recorded

    scored = json.loads(
        nasion("score", tmp_path / "model.onnx", tmp_path / "data", "--json").stdout
    )
    assert (scored["events"], scored["caught"], scored["false_alarms"]) == (2, 1, 1)
    assert scored["hours"] < 200 / 3600, "only the reviewed time counts"


def test_negative_is_up_and_a_microvolt_is_as_tall_as_the_sensitivity_says(tmp_path):
    write_trained_model(tmp_path / "model.onnx")
    samples = [[-100.0 if 4 * RATE_HZ <= n < 6 * RATE_HZ else 0.0 for n in range(30 * RATE_HZ)]]
    write_edf(tmp_path / "data" / "step.edf", ["C3-P3"], RATE_HZ, samples)
    height_at = """seconds => {
        const canvas = byId("traces"), x = MARGIN + (canvas.width - MARGIN) * seconds / 10;
        const {data} = canvas.getContext("2d").getImageData(x, 0, 1, canvas.height - AXIS);
        const inks = [...data.filter((_, at) => at % 4 === 3)];
        return inks.indexOf(Math.max(...inks));
    }"""
    with served(tmp_path) as (_, address), tab_at(address, tmp_path) as tab:
        press(tab, *"hhhh", "ArrowUp", "ArrowUp", "Home")
        assert tab.value_of("[filters().high_pass_hz, setting('sensitivity')]") == [None, 5]
        level, step = tab.value_of(f"[2.5, 5.5].map({height_at})")
        assert level - step == pytest.approx(100 / 5 * 96 / 25.4, abs=2)


def test_bad_input_gets_one_message(tmp_path):
    model = write_trained_model(tmp_path / "model.onnx")
    (tmp_path / "empty").mkdir()
    assert "no such file" in nasion("review", model, tmp_path / "none.edf", expect=2).stderr
    assert "no usable recording" in nasion("review", model, tmp_path / "empty", expect=2).stderr
