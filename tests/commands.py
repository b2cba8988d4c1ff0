"""Running the real `nasion` command from tests."""

import io
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stdout

from nasion.cli import build_app

COMMAND = [sys.executable, "-m", "nasion"]


def nasion(*arguments, expect=0, timeout=300, **options):
    result = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == expect, result.stderr
    return result


def in_process(*arguments, expect=0):
    """The output of a command that raises no error, without the cost of starting Python."""
    with redirect_stdout(io.StringIO()) as output:
        code = build_app()([*map(str, arguments)], standalone_mode=False)
    assert (code or 0) == expect, output.getvalue()
    return output.getvalue()


@contextmanager
def running(*arguments, log, **options):
    """A command in the background, with both its outputs in the file `log`."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            [*COMMAND, *map(str, arguments)], stdout=output, stderr=output, **options
        )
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
