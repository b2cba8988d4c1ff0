"""Who may call, how often, and with how many calls open."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeAlias

import grpc
from cryptography import x509
from grpc import StatusCode

from nasion_coordinator.state.store import Store
from nasion_protos.base.errors import NasionError
from nasion_protos.trust.keys import is_current, key_fingerprint, role_and_name

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"

MOST_OPEN_CALLS = 8
_REVOKED = "has been revoked"


class RateLimit:
    """A token bucket for each caller. Only certificates of this federation get this far."""

    def __init__(self, per_second: float, burst: int) -> None:
        self._per_second, self._burst = per_second, burst
        self._buckets: dict[str, tuple[float, float]] = {}

    def allows(self, caller: str, now: float) -> bool:
        tokens, then = self._buckets.get(caller, (self._burst, now))
        tokens = min(self._burst, tokens + (now - then) * self._per_second)
        self._buckets[caller] = tokens - (tokens >= 1), now
        return tokens >= 1


@dataclass(frozen=True)
class Caller:
    certificate: x509.Certificate
    key: str
    role: str
    name: str


def caller_of(context: Context) -> Caller:
    """TLS has already verified the certificate."""
    return _parsed(next(iter(context.auth_context()["x509_pem_cert"])))


@lru_cache(maxsize=4096)
def _parsed(pem: bytes) -> Caller:
    certificate = x509.load_pem_x509_certificate(pem)
    return Caller(certificate, key_fingerprint(certificate), *role_and_name(certificate))


def when_call_ends(tidy: Callable[[], object]) -> None:
    """In place of a `finally`: a streaming call that is cut off may never be resumed."""
    if task := asyncio.current_task():
        task.add_done_callback(lambda _: tidy())


class Admission:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._rate = RateLimit(per_second=200, burst=1000)
        self._open: dict[str, dict[asyncio.Task[Any], Caller]] = {}

    @asynccontextmanager
    async def admit(self, context: Context, *, even_revoked: bool = False) -> AsyncIterator[Caller]:
        caller, task = caller_of(context), asyncio.current_task()
        assert task is not None
        calls = self._open.setdefault(caller.key, {})
        if len(calls) >= MOST_OPEN_CALLS or not self._rate.allows(caller.key, time.monotonic()):
            await context.abort(StatusCode.RESOURCE_EXHAUSTED, "this site calls too much")
        if not (even_revoked and self._objection(caller) == _REVOKED):
            await self.check(caller, context)
        calls[task] = caller
        when_call_ends(partial(calls.pop, task))
        try:
            yield caller
        except (OSError, NasionError):
            await context.abort(StatusCode.RESOURCE_EXHAUSTED, "it cannot use its disk")
        except asyncio.CancelledError:
            if not context.cancelled():
                await self.check(caller, context)
            raise

    async def check(self, caller: Caller, context: Context) -> None:
        if reason := self._objection(caller):
            await context.abort(StatusCode.PERMISSION_DENIED, f"this certificate {reason}")

    def cut_off_the_revoked(self) -> None:
        for calls in self._open.values():
            for task, caller in calls.items():
                if self._objection(caller):
                    task.cancel()

    def _objection(self, caller: Caller) -> str | None:
        site = self._store.site_by("fingerprint", caller.key)
        if site is None or (caller.role, caller.name) != ("site", site.name):
            return "is not that of an enrolled site"
        if site.revoked:
            return _REVOKED
        return None if is_current(caller.certificate) else "has expired"
