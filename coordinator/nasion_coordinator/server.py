"""`nasion coordinator serve`."""

import asyncio
import ctypes
import logging
import signal
import sys
from contextlib import suppress
from typing import Any

import grpc
from grpc_health.v1.health import aio as health_aio
from grpc_health.v1.health_pb2 import HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server

from nasion_coordinator.admin.dashboard import dashboard
from nasion_coordinator.rpc.admission import Admission
from nasion_coordinator.rpc.enrolment import Enrolment
from nasion_coordinator.rpc.federation import Federation
from nasion_coordinator.runs.scheduler import Scheduler
from nasion_coordinator.state.folder import Folder
from nasion_protos.base.errors import NasionError
from nasion_protos.base.files import remove_partial_files, restrict_to_owner, sole_use
from nasion_protos.base.systemd import Watchdog, notify
from nasion_protos.trust.keys import certificate_pem, key_bytes, new_key
from nasion_protos.v1 import federation_pb2_grpc as stubs
from nasion_protos.wire.transport import SERVER_OPTIONS

log = logging.getLogger(__name__)

_M_ARENA_MAX = -8


def serve(folder: Folder) -> None:
    """Until SIGINT or SIGTERM. Every closed round is already on disk, so stopping loses none."""
    taken = f"{folder.path}: another coordinator is serving this folder. Stop that one first."
    with sole_use(folder.lock_path, taken):
        restrict_to_owner(folder.path)
        remove_partial_files(folder.path / "models")
        _share_one_heap()
        asyncio.run(_serve(folder))


def _share_one_heap() -> None:
    """glibc would give each of gRPC's threads its own, and each would keep megabytes."""
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _credentials(folder: Folder) -> grpc.ServerCredentials:
    # Issued at each start, so that editing `hosts` is all it takes to answer to a new name.
    authority, key = folder.authority(), new_key()
    certificate = authority.certify_server(key, folder.settings.hosts)
    return grpc.ssl_server_credentials(
        [(key_bytes(key), certificate_pem(certificate))],
        root_certificates=certificate_pem(authority.certificate),
        require_client_auth=True,
    )


async def _report_health(scheduler: Scheduler, health: Any, until: asyncio.Task[None]) -> None:
    """From the event loop that does the work, so the watchdog starves if that is stuck."""
    watchdog, said = Watchdog(), None
    while not until.done():
        watchdog.feed()
        if (status := scheduler.trouble or "Serving") != said:
            notify(f"STATUS={(said := status)}")
            codes = HealthCheckResponse.SERVING, HealthCheckResponse.NOT_SERVING
            for service in ("", "nasion.v1.Federation"):
                await health.set(service, codes[bool(scheduler.trouble)])
        await asyncio.wait([until], timeout=0.25)


async def _serve(folder: Folder) -> None:
    admission = Admission(folder.store)
    scheduler = Scheduler(folder, admission.cut_off_the_revoked)
    server = grpc.aio.server(options=SERVER_OPTIONS)
    stubs.add_EnrolmentServicer_to_server(Enrolment(folder, scheduler.site_has_joined), server)
    stubs.add_FederationServicer_to_server(Federation(folder, scheduler, admission), server)
    health = health_aio.HealthServicer()
    add_HealthServicer_to_server(health, server)
    address = folder.settings.listen_address
    try:
        server.add_secure_port(address, _credentials(folder))
    except RuntimeError:
        raise NasionError(
            f"Cannot listen on {address}: the port is taken, or the address is not this "
            f"machine's. Free it, or change port or listen in {folder.path / 'coordinator.toml'}."
        ) from None
    await server.start()

    studies = asyncio.create_task(scheduler.run_studies())
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(studies.cancel))
    try:
        with dashboard(folder, lambda: scheduler.trouble):
            log.info("Listening on %s. Sites dial %s.", address, folder.settings.address)
            notify("READY=1")
            await _report_health(scheduler, health, until=studies)
            with suppress(asyncio.CancelledError):
                await studies
    finally:
        notify("STOPPING=1")
        studies.cancel()
        await server.stop(grace=0.5)
        # Calls that were cut off must wind down: gRPC prints a traceback for each that is left.
        if calls := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(calls, timeout=5)
    log.info("Stopped.")
