import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection

from nasion_protos.base.web import Reply, serving


def fetched(port, path="/"):
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", f"{path}?token=secret")
        return connection.getresponse().read()


def test_idle_connections_neither_lock_out_the_page_nor_cut_off_a_request_with_the_token():
    begun, may_end = threading.Event(), threading.Event()

    def route(path):
        if path == "/slow":
            begun.set()
            may_end.wait(30)
        return Reply(b"page")

    with serving("127.0.0.1", 0, "secret", route) as port, ExitStack() as stack:
        slow = stack.enter_context(ThreadPoolExecutor(1)).submit(fetched, port, "/slow")
        stack.callback(may_end.set)
        assert begun.wait(30)
        address = "127.0.0.1", port
        idle = [stack.enter_context(socket.create_connection(address, 5)) for _ in range(40)]
        assert fetched(port) == b"page"
        assert idle[0].recv(1) == b""
        may_end.set()
        assert slow.result() == b"page"
