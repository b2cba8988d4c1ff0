"""A small HTTP server for pages that need a token, and load nothing from elsewhere."""

import base64
import hashlib
import hmac
import re
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

from nasion_protos.base.errors import InputError, NasionError

_MOST_CONNECTIONS = 32
_LARGEST_POST_BYTES = 4096


@dataclass(frozen=True)
class Reply:
    content: bytes
    type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    filename: str | None = None


Route = Callable[[str], Reply | None]
"""From a path to its reply, if it has one."""
Post = Callable[[str, bytes], Reply | None]


def _content_policy(reply: Reply) -> str:
    """A page may run the scripts that it came with, and talk to this server."""
    is_page = reply.type.startswith("text/html")
    scripts = re.findall(rb"<script>(.*?)</script>", reply.content, re.DOTALL) if is_page else []
    # A browser hashes a script after it has made all line ends alike.
    digests = (hashlib.sha256(each.replace(b"\r\n", b"\n")).digest() for each in scripts)
    allowed = " ".join(f"'sha256-{base64.b64encode(each).decode()}'" for each in digests)
    allowed = allowed or "'none'"
    return (
        f"default-src 'none'; script-src {allowed}; "
        "style-src 'unsafe-inline'; connect-src 'self'; img-src data:; frame-ancestors 'none'"
    )


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 10

    def do_GET(self) -> None:
        self._send(self._reply(self.server.route))

    def do_POST(self) -> None:
        size = int(self.headers.get("Content-Length", 0))
        if not 0 <= size <= _LARGEST_POST_BYTES:
            return self._send(Reply(b"Too large.\n", status=HTTPStatus.REQUEST_ENTITY_TOO_LARGE))
        body = self.rfile.read(size)
        return self._send(self._reply(lambda path: self.server.post(path, body)))

    def _send(self, reply: Reply) -> None:
        self.send_response(reply.status)
        headers = {
            "Content-Type": reply.type,
            "Content-Length": str(len(reply.content)),
            "Content-Security-Policy": _content_policy(reply),
            "Cache-Control": "no-store",
            "Referrer-Policy": "no-referrer",
            "X-Content-Type-Options": "nosniff",
        }
        if reply.filename:
            headers["Content-Disposition"] = f'attachment; filename="{reply.filename}"'
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.content)

    def _reply(self, route: Route) -> Reply:
        url = urlsplit(self.path)
        given = self.headers.get("Authorization", "").removeprefix("Bearer ")
        given = given or parse_qs(url.query).get("token", [""])[0]
        if not hmac.compare_digest(given.encode(), self.server.token.encode()):
            return Reply(
                b"This needs the address with its token.\n", status=HTTPStatus.UNAUTHORIZED
            )
        self.server.has_shown_token(self.request)
        try:
            found = route(url.path)
        except InputError as error:
            return Reply(str(error).encode(), status=HTTPStatus.BAD_REQUEST)
        except (NasionError, OSError) as error:
            return Reply(str(error).encode(), status=HTTPStatus.SERVICE_UNAVAILABLE)
        return found or Reply(b"There is nothing here.\n", status=HTTPStatus.NOT_FOUND)

    def log_message(self, format: str, *args: Any) -> None:
        """An address holds the token, so none is logged."""


class _Server(ThreadingTCPServer):
    """Not http.server's own, which looks its host's name up."""

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would share a port that is in use
    request_queue_size = 128

    def __init__(self, host: str, port: int, token: str, route: Route, post: Post) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.token, self.route, self.post = token, route, post
        self._lock = threading.Lock()
        self._has_token: dict[Any, bool] = {}  # by open connection, oldest first
        super().__init__((host, port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """When all places are taken, the oldest connection without the token gives up its own."""
        with self._lock:
            if len(self._has_token) >= _MOST_CONNECTIONS:
                oldest = next((each for each, has in self._has_token.items() if not has), None)
                if oldest is None:
                    return False
                del self._has_token[oldest]
                with suppress(OSError):
                    oldest.shutdown(socket.SHUT_RDWR)  # which ends its thread's wait
            self._has_token[request] = False
            return True

    def has_shown_token(self, request: Any) -> None:
        with self._lock:
            if request in self._has_token:
                self._has_token[request] = True

    def finish_request(self, request: Any, client_address: Any) -> None:
        with suppress(OSError, ValueError):  # the browser has left, or sent no address
            super().finish_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._has_token.pop(request, None)
        super().shutdown_request(request)


@contextmanager
def serving(
    host: str, port: int, token: str, route: Route, post: Post = lambda path, body: None
) -> Iterator[int]:
    """Yields the port, which the system chooses if it is 0."""
    with _Server(host, port, token, route, post) as server:
        threading.Thread(target=server.serve_forever, args=[0.2], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
