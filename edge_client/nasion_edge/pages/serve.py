"""Putting a page together from its files, and serving it on loopback."""

import json
import re
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from typing import Any

from nasion_protos.base.errors import InputError
from nasion_protos.base.web import Post, Reply, Route, serving

_PART = re.compile(r'<script src="([\w/.]+)"></script>|<link rel="stylesheet" href="([\w/.]+)">')


def page(name: str) -> Reply:
    """With its scripts and styles inside, since a second request would lack the token."""

    def inlined(found: re.Match[str]) -> str:
        tag = "script" if found[1] else "style"
        return f"<{tag}>\n{_text(found[1] or found[2])}</{tag}>"

    return Reply(_PART.sub(inlined, _text(name)).encode(), "text/html; charset=utf-8")


def json_reply(content: Any) -> Reply:
    return Reply(json.dumps(content).encode(), "application/json")


@contextmanager
def on_loopback(what: str, port: int, token: str, get: Route, post: Post) -> Iterator[str]:
    """Yields the address. Without a `token`, it gets a new one."""
    token = token or secrets.token_urlsafe(24)
    with ExitStack() as stack:
        try:
            port = stack.enter_context(serving("127.0.0.1", port, token, get, post))
        except OSError as error:
            raise InputError(
                f"The {what} page cannot use port {port}: {error.strerror}. Give another --port."
            ) from None
        yield f"http://127.0.0.1:{port}/?token={token}"


def _text(name: str) -> str:
    return files("nasion_edge").joinpath(*name.split("/")).read_text(encoding="utf-8")
