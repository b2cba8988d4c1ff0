"""A real browser, without a screen."""

import os
import shutil
import subprocess

import pytest


def page_as_shown(address, scratch, *options):
    """Its DOM, once it has loaded."""
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("needs chromium on PATH")
    switches = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--dump-dom"),
        f"--user-data-dir={scratch / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    words = [browser, *switches, *options, address]
    return subprocess.run(words, capture_output=True, timeout=120, check=True).stdout.decode()
