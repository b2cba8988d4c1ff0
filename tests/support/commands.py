"""Running the real `nasion` command from tests."""

import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support import forks

COMMAND = [sys.executable, "-m", "nasion"]


def _may_fork(options):
    return forks.CAN_FORK and options.keys() <= {"cwd"}


def _forked(arguments, timeout, options):
    with tempfile.TemporaryDirectory() as scratch:
        outputs = Path(scratch, "stdout"), Path(scratch, "stderr")
        command = forks.Command(arguments, *outputs, **options)
        try:
            code = command.wait(timeout)
        finally:
            command.kill()
        return subprocess.CompletedProcess(arguments, code, *(each.read_text() for each in outputs))


def nasion(*arguments, expect=0, timeout=300, **options):
    """With any option but `cwd`, in an interpreter of its own."""
    if _may_fork(options):
        result = _forked(arguments, timeout, options)
    else:
        words = [*COMMAND, *map(str, arguments)]
        result = subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == expect, result.stderr
    return result


@contextmanager
def running(*arguments, log, **options):
    """A command in the background, with both its outputs in the file `log`."""
    with log.open("ab") as output:
        if _may_fork(options):
            process = forks.Command(arguments, log, log, **options)
        else:
            words = [*COMMAND, *map(str, arguments)]
            process = subprocess.Popen(words, stdout=output, stderr=output, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_for(condition, *, timeout=120):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.05)
    return value
