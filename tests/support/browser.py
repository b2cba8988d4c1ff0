"""A real browser, without a screen."""

import base64
import itertools
import json
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.commands import wait_for


def _command(scratch):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("needs chromium on PATH")
    return [
        *(browser, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
        *("--disable-sync", "--disable-background-networking", "--disable-component-update"),
        f"--user-data-dir={scratch / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]


def page_as_shown(address, scratch, *options):
    """Its DOM, once it has loaded."""
    words = [*_command(scratch), "--dump-dom", *options, address]
    return subprocess.run(words, capture_output=True, timeout=120, check=True).stdout.decode()


class Tab:
    """Driven over the DevTools protocol, on the browser's pipes."""

    def __init__(self, process):
        self._process, self._numbers, self._session = process, itertools.count(1), {}
        self._unread = b""
        self.errors = []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        self.call("Runtime.enable")

    def call(self, method, **parameters):
        asked = {"id": next(self._numbers), "method": method, "params": parameters}
        self._process.stdin.write(json.dumps(asked | self._session).encode() + b"\0")
        self._process.stdin.flush()
        while True:
            while b"\0" not in self._unread:
                more = self._process.stdout.read1()
                assert more, "the browser has ended"
                self._unread += more
            text, self._unread = self._unread.split(b"\0", 1)
            if (message := json.loads(text)).get("id") == asked["id"]:
                return message["result"]
            if message.get("method") == "Runtime.exceptionThrown":
                self.errors.append(message["params"])

    def value_of(self, script):
        found = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        return found["result"].get("value")

    def text(self):
        """What is visible."""
        return self.value_of("document.body?.innerText") or ""

    def await_text(self, text):
        wait_for(lambda: text in self.text())

    def click(self, label):
        """With the mouse, on the first visible button that has this text."""
        find = f"""(() => {{
            const button = [...document.querySelectorAll("button")]
                .find(each => each.checkVisibility() && each.innerText.includes({label!r}));
            button?.scrollIntoView({{block: "center"}});
            const box = button?.getBoundingClientRect();
            return box && [box.x + box.width / 2, box.y + box.height / 2];
        }})()"""
        place = wait_for(lambda: self.value_of(find))
        self.drag(place, place)

    def drag(self, start, end):
        for kind, (x, y) in [("mousePressed", start), ("mouseMoved", end), ("mouseReleased", end)]:
            mouse = {"button": "left", "clickCount": 1, "buttons": int(kind != "mouseReleased")}
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, **mouse)

    def press(self, *keys):
        """By their names in the DOM. A capital, or a name after "Shift+", is shifted."""
        for each in keys:
            key = each.removeprefix("Shift+")
            shift = 8 * (key != each or (len(key) == 1 and key.isupper()))
            typed = {"text": key} if len(key) == 1 else {}
            self.call("Input.dispatchKeyEvent", type="keyDown", key=key, modifiers=shift, **typed)
            self.call("Input.dispatchKeyEvent", type="keyUp", key=key, modifiers=shift)

    def resize(self, width, height):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **screen)

    def picture(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])


@contextmanager
def tab_at(address, scratch, size=(1280, 900)):
    if os.name != "posix":
        pytest.skip("needs a shell that can hand pipes to the browser")
    pipes = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
    words = [*pipes, *_command(scratch), "--remote-debugging-pipe"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            tab = Tab(process)
            tab.resize(*size)
            tab.call("Page.navigate", url=address)
            yield tab
            assert not tab.errors
        finally:
            process.terminate()
