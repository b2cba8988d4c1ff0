"""TCP relays on loopback, which stand for what lies between a site and its coordinator."""

import itertools
import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


def relay(one, another):
    """Until either socket is closed."""
    other = {one: another, another: one}
    with suppress(ConnectionError):
        while data := (ready := select.select(other, [], [])[0][0]).recv(2**16):
            other[ready].sendall(data)


@contextmanager
def relay_that_stalls_once(port):
    """An address that leads to `port`, but never answers its first connection."""
    connections = itertools.count()

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            if next(connections) == 0:
                self.rfile.read()
                return
            with socket.create_connection(("127.0.0.1", port)) as far:
                relay(self.connection, far)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_address[1]}"
        server.shutdown()
