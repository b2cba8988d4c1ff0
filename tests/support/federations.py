"""A real coordinator process and real site processes, on loopback, run by their commands.

with federation(tmp_path, {"north": north_data, "south": south_data}) as real:
    model = real.train("seizure", "--set", "federation.rounds=2")
"""

import os
import socket
from contextlib import ExitStack, contextmanager, suppress

from nasion_coordinator.admin.status import status
from nasion_coordinator.state.folder import open_folder
from tests.support.commands import nasion, running, wait_for


def free_port():
    """The next one is free too, for the dashboard."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as probe, suppress(OSError):
            socket.create_server(("127.0.0.1", (port := probe.getsockname()[1]) + 1)).close()
            return port


class Federation:
    """The coordinator's folder is `root`/coordinator, and each site's is `root`/NAME."""

    def __init__(self, root, stack, init=()):
        self.root, self.coordinator = root, root / "coordinator"
        self.processes = {}
        self._stack = stack
        address = "--host=127.0.0.1", f"--port={free_port()}"
        nasion("coordinator", "init", self.coordinator, *address, *init)
        self.folder = open_folder(self.coordinator)

    def serve(self, **options):
        self._start("coordinator", "coordinator", "serve", self.coordinator, **options)

    def join(self, site, data, *options):
        invitation = nasion("coordinator", "invite", self.coordinator, site).stdout.strip()
        nasion("site", "join", self.root / site, invitation, "--data", data, *options)

    def run(self, site, *options, **process):
        self._start(site, "site", "run", self.root / site, *options, **process)

    def kill(self, name):
        """A site or "coordinator", with no chance to tidy up."""
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def submit(self, study, *options):
        nasion("coordinator", "submit", self.coordinator, study, *options)

    def train(self, study, *options):
        """Submit a study, wait for its end, and return the path of its exported model."""
        self.submit(study, *options)
        return self.finish()

    def finish(self):
        self.wait_for(lambda: self.study()["state"] in ("done", "failed"))
        study = self.study()
        assert study["state"] == "done", study["note"]
        model = self.root / f"study-{study['id']}.onnx"
        nasion("coordinator", "export", self.coordinator, "--out", model)
        return model

    def secrets_for(self, model):
        """With which the sites made their draws, in the study that `finish` exported this from."""
        files = self.root.glob(f"*/studies/{model.stem[6:]}-*/secret")
        return {file.parents[2].name: file.read_text() for file in files}

    def status(self):
        """What `coordinator status --json` prints, without the cost of a process."""
        return status(self.folder)

    def study(self):
        return self.status()["studies"][-1]

    def log(self, name):
        return (self.root / f"{name}.log").read_text("utf-8", "replace")

    def wait_for(self, condition):
        """Fails at once, with its log, if a process has ended."""

        def checked():
            for name, process in self.processes.items():
                assert process.poll() is None, f"{name} has ended:\n{self.log(name)}"
            return condition()

        return wait_for(checked, timeout=400)

    def _start(self, name, *arguments, **options):
        process = running(*arguments, log=self.root / f"{name}.log", **options)
        self.processes[name] = self._stack.enter_context(process)


@contextmanager
def federation(root, sites=None, init=(), fresh=False, serve=None):
    """`sites` maps names to data folders. They approve every study.

    A `fresh` coordinator has an interpreter of its own, so that its memory can be measured.
    """
    with ExitStack() as stack:
        real = Federation(root, stack, init)
        real.serve(**{"env": os.environ} if fresh else serve or {})
        for site, data in (sites or {}).items():
            real.join(site, data, "--auto-approve")
            real.run(site)
        yield real
    for log in root.glob("*.log"):
        assert "Traceback" not in real.log(log.stem), real.log(log.stem)
