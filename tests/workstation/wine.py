"""The installed Windows program, under the Wine that packaging/test-windows.sh has set up."""

import os
import subprocess
import threading
from contextlib import contextmanager, suppress

NASION, PYTHON = r"C:\nasion\Scripts\nasion.exe", r"C:\nasion\Scripts\python.exe"


def windows_path(path):
    """Wine shows the whole machine as drive Z."""
    return "Z:" + str(path).replace("/", "\\")


def _options(words):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")}
    environment["LSLAPICFG"] = windows_path(environment["LSLAPICFG"])
    # Its own cache, so that neither system uses features that the other has computed.
    environment["NASION_CACHE"] = windows_path(f"{environment['NASION_CACHE']}/windows")
    words = [windows_path(each) if isinstance(each, os.PathLike) else str(each) for each in words]
    return {"args": ["wine", *words], "env": environment}


def run(*words, expect=0, stdin=b"", cwd="/"):
    """Its outputs are pipes, and must be UTF-8."""
    done = subprocess.run(
        **_options(words), input=stdin, capture_output=True, timeout=1800, cwd=cwd
    )
    done.stdout, done.stderr = (
        each.decode().replace("\r", "") for each in (done.stdout, done.stderr)
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stderr
    return done


class Console:
    """A program that runs in a console, where Ctrl-C can be pressed."""

    def __init__(self, process, keyboard):
        self._process, self._keyboard, self._lines = process, keyboard, []
        self._reader = threading.Thread(target=self._lines.extend, args=[process.stdout])
        self._reader.start()

    @property
    def output(self):
        return b"".join(self._lines).decode().replace("\r", "")

    def shows(self, text):
        """Fails at once if the program has ended without it."""
        assert self._process.poll() is None or text in self.output, self.output
        return text in self.output

    def press_ctrl_c(self):
        """Returns the exit code."""
        os.write(self._keyboard, b"\x03")
        code = self._process.wait(120)
        self._reader.join(60)
        assert not self._reader.is_alive(), "a process that it started lives on"
        assert "Traceback" not in self.output, self.output
        return code

    def kill(self):
        self._process.kill()
        self._process.wait()
        self._reader.join(60)


@contextmanager
def console(*words):
    keyboard, terminal = os.openpty()
    options = _options(words)
    options["args"] = ["setsid", "--ctty", *options["args"]]
    pipes = {"stdin": terminal, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(**options, **pipes, cwd="/") as process:
        program = Console(process, keyboard)
        try:
            yield program
        finally:
            program.kill()
            print(program.output)
            for descriptor in (keyboard, terminal):
                with suppress(OSError):
                    os.close(descriptor)
