"""Real processes that start at once, forked from a server that has imported the libraries.

Importing torch and scipy anew would be most of the suite's time.
"""

import multiprocessing
import os
import subprocess
import sys

CAN_FORK = sys.platform == "linux"
_PRELOADED = [
    *("torch._dynamo", "opacus", "sklearn.linear_model", "nasion.cli", "nasion.workflows.simulate"),
    *("nasion.workflows.evaluate", "nasion_edge.site.agent", "nasion_coordinator.server"),
    "tests.support.toy_sites",
]


def start(target, *arguments):
    context = multiprocessing.get_context("forkserver" if CAN_FORK else "spawn")
    if CAN_FORK:
        context.set_forkserver_preload(_PRELOADED)
    (process := context.Process(target=target, args=arguments)).start()
    return process


def _command(arguments, output, errors, environment, cwd):
    from nasion.cli import main

    for number, path in [(1, output), (2, errors)]:
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
    sys.stdout.reconfigure(line_buffering=True)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    sys.argv = ["nasion", *arguments]
    main()


class Command:
    """The `nasion` command, with the parts of Popen that tests use."""

    def __init__(self, arguments, output, errors, cwd="."):
        words = [*map(str, arguments)]
        self._process = start(_command, words, output, errors, dict(os.environ), cwd)
        self.pid = self._process.pid
        self.kill, self.terminate = self._process.kill, self._process.terminate

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def send_signal(self, number):
        os.kill(self.pid, number)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired("nasion", timeout)
        return self.returncode
