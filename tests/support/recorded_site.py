"""A real site in a thread of the test, with every message that it sends kept."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

import pytest

from nasion_edge.site import agent
from nasion_edge.site.state.folder import open_site
from nasion_protos.v1 import federation_pb2_grpc as stubs
from tests.support.commands import wait_for


class Overheard:
    """A stub that keeps every request."""

    def __init__(self, stub):
        self.requests, self.ends = [], False
        self._stub = stub

    def __getattr__(self, name):
        def call(method, request, **options):
            if self.ends and name == "AwaitWork":
                raise KeyboardInterrupt
            if isinstance(request, Iterator):
                request = (self.requests.append(part) or part for part in request)
            else:
                self.requests.append(request)
            return method(request, **options)

        overheard = partial(call, getattr(self._stub, name))
        overheard.future = lambda *given, **options: call(
            getattr(self._stub, name).future, *given, **options
        )
        return overheard


@contextmanager
def overheard_site(path):
    def run():
        with suppress(KeyboardInterrupt):
            agent.run_site(open_site(path))

    plain, made, thread = stubs.FederationStub, [], threading.Thread(target=run, daemon=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            stubs, "FederationStub", lambda to: made.append(Overheard(plain(to))) or made[0]
        )
        patch.setattr(agent, "LONGEST_WAIT_S", 1)
        thread.start()
        wait_for(lambda: made)
        patch.setattr(stubs, "FederationStub", plain)
        try:
            yield made[0]
        finally:
            made[0].ends = True
            thread.join(60)
