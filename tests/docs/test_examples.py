"""The manual's examples, run as a reader would run them, on synthetic EEG.

Commands are changed only to be quick and to keep apart from other programs: studies get few
rounds, and ports and stream names are the test's own.
"""

import json
import re
import shutil
from contextlib import ExitStack

import pytest

from nasion.demo.synthetic import synthesize
from nasion_protos.base.electrodes import TEN_TWENTY
from nasion_protos.wire.transport import is_loopback
from tests.docs.pages import PAGES, nasion_command
from tests.support.commands import nasion, running, wait_for
from tests.support.federations import free_port
from tests.support.lsl_streams import unique_name
from tests.support.models_for_tests import write_trained_model
from tests.support.synthetic_sites import write_edf

MONTAGES = {
    "north": ["Fp1", "F7", "T7", "P7", "F3", "C3", "Cz", "C4"],
    "south": ["Fp1-F7", "F7-T7", "C3-P3", "C4-P4"],
    "east": ["F3", "F4", "C3", "C4", "P3", "P4"],
}
EVENTS = [(36, 18, "seizure"), (0, 30, "rest"), (30, 30, "arithmetic")]
EVENTS += [(onset, 4, ("left", "right")[onset % 2]) for onset in range(0, 56, 5)]

BRIEF = ["--set=federation.rounds=2", "--set=training.steps=5"]
SHORTENED = {"simulate": BRIEF, "evaluate": [*BRIEF, "--seeds=1"], "coordinator submit": BRIEF}
KEEPS_RUNNING = {
    "coordinator serve": "Listening",
    "site run": "Connected",
    "site record": r"\S",
    "live": r"\d s |onset_s",
    "replay": "",
    "review": "http://",
    "site review": "http://",
}
"""Each, and what it prints once it works."""


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for number, (site, labels) in enumerate(MONTAGES.items()):
        for subject in range(1, 5):
            eeg = synthesize(labels, 128, 60, seizures=[EVENTS[0][:2]], seed=10 * number + subject)
            write_edf(folder / f"{site}-eeg/p{subject}/p{subject}.edf", labels, 128, eeg, EVENTS)
    for name, seizures in [("night", [(30, 20)]), ("quiet", [])]:
        eeg = synthesize(TEN_TWENTY, 250, 60, seizures=seizures, seed=5)
        events = [(*each, "seizure") for each in seizures]
        write_edf(folder / f"{name}.edf", TEN_TWENTY, 250, eeg, events)
    write_trained_model(folder / "model.onnx")
    return folder


@pytest.fixture
def folder(samples, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(samples, tmp_path / "reader"))
    return tmp_path / "reader"


class Shell:
    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self._suffix = unique_name()
        self._background = []

    def run(self, words):
        command = nasion_command(words)
        assert command, f"Only nasion commands can be run. Put this in a bash fence: {words}"
        arguments = [re.sub(r"\bbed-\d+", rf"\g<0>-{self._suffix}", w) for w in command.arguments]
        name = " ".join(arguments[: 2 if arguments[0] in ("coordinator", "site") else 1])
        arguments += SHORTENED.get(name, [])
        if "--port" in arguments:
            arguments[arguments.index("--port") + 1] = str(free_port())
        assert "--host" not in arguments or is_loopback(arguments[arguments.index("--host") + 1])
        assert not {"--install", "--cluster"} & {*arguments}, "This would leave the test's folder."
        if name in KEEPS_RUNNING and "--duration" not in arguments:
            return self._start(arguments, KEEPS_RUNNING[name])
        self._await_turn(name, arguments)
        given = command.redirections.get("<")
        options = {"input": (self._folder / given).read_text("utf-8")} if given else {}
        printed = nasion(*arguments, cwd=self._folder, timeout=900, **options).stdout
        if saved := command.redirections.get(">"):
            (self._folder / saved).write_text(printed, "utf-8")
        return None

    def check(self):
        for process, log in self._background:
            assert not process.poll() and "Traceback" not in log.read_text(), log.read_text()

    def has_printed(self, text):
        return any(text in log.read_text() for _, log in self._background)

    def await_studies(self, hub):
        def are_done():
            states = {each["state"] for each in self._status("coordinator", hub)["studies"]}
            assert "failed" not in states
            return states == {"done"}

        wait_for(are_done, timeout=600)

    def _start(self, arguments, when_ready):
        log = self._folder.parent / f"{self._suffix}-{len(self._background)}.log"
        process = self._stack.enter_context(running(*arguments, log=log, cwd=self._folder))
        self._background.append((process, log))
        wait_for(lambda: self.check() or re.search(when_ready, log.read_text()))

    def _await_turn(self, name, arguments):
        """Where a reader would wait."""
        if name == "site approve":
            site = arguments[2]
            wait_for(lambda: any(not s["approved"] for s in self._status("site", site)["studies"]))
        elif name == "coordinator export":
            self.await_studies(arguments[2])

    def _status(self, role, folder):
        self.check()
        return json.loads(nasion(role, "status", folder, "--json", cwd=self._folder).stdout)


def prepare_what_the_page_assumes(page, shell, folder):
    """A federation that has finished one study, and an amplifier."""
    commands = "\n".join(fence.text for fence in page.fences("sh"))

    def type_in(*lines):
        for line in lines:
            shell.run(line.split())

    uses_federation = re.search(r"nasion (site|coordinator) ", commands)
    if uses_federation and "coordinator init" not in commands:
        type_in("nasion coordinator init hub --host localhost --port 0")
        type_in("nasion coordinator serve hub")
        with ExitStack() as stack:
            own = Shell(folder, stack) if "site run north" in commands else shell
            type_in(
                "nasion coordinator invite hub north > north.txt",
                "nasion site join north - --data north-eeg --auto-approve < north.txt",
            )
            own.run(["nasion", "site", "run", "north"])
            type_in("nasion coordinator submit hub seizure --set federation.min_sites=1")
            shell.await_studies("hub")
            wait_for(lambda: own.has_printed("done. The model of round"))
    for stream in {*re.findall(r"--stream (bed-\d+)", commands)}:
        if f"--name {stream}" not in commands:
            type_in(f"nasion replay night.edf --name {stream}")


def work_through(page, folder):
    names = {"__name__": "__main__"}
    with ExitStack() as stack:
        shell = Shell(folder, stack)
        prepare_what_the_page_assumes(page, shell, folder)
        for fence in page.fences():
            if fence.title:
                (folder / fence.title).parent.mkdir(parents=True, exist_ok=True)
                (folder / fence.title).write_text(fence.text, "utf-8")
            elif fence.language == "python":
                exec(compile(fence.text, str(page), "exec"), names)
            elif fence.language == "sh":
                for words in filter(None, fence.lines()):
                    shell.run(words)
        shell.check()


@pytest.mark.slow
@pytest.mark.parametrize("page", [each for each in PAGES if each.fences("sh", "python")], ids=str)
def test_a_pages_examples_work_from_top_to_bottom(page, folder):
    work_through(page, folder)
