"""`nasion site doctor`: the way to the coordinator layer by layer, then the data and LSL."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import grpc

from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.site.connection.diagnosis import (
    diagnose,
    layers,
    uses_proxy,
    validity_problem,
)
from nasion_edge.site.connection.link import connected
from nasion_edge.site.privacy.consent import consenting
from nasion_edge.site.state.folder import Identity, Site, read_identity
from nasion_protos.base.errors import InputError
from nasion_protos.trust.keys import certificate_pem
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.transport import host_and_port

_LEAST_FREE_BYTES = 10**8
_STREAM_WAIT_S = 3.0


@dataclass(frozen=True)
class Finding:
    check: str
    ok: bool
    detail: str


def examine(site: Site, streams: Sequence[str]) -> Iterator[Finding]:
    for finding in _way_to_coordinator(site, read_identity(site)):
        yield finding
        if not finding.ok:
            break
    free = shutil.disk_usage(site.path).free
    enough = free >= _LEAST_FREE_BYTES
    yield Finding("disk", enough, f"{free / 1e9:.1f} GB free" + ". Make room" * (not enough))
    try:
        yield _data(site)
    except InputError as error:
        yield Finding("data", False, str(error))
    for stream in [*streams] or [""]:
        try:
            yield _lsl(stream)
        except (InputError, RuntimeError) as error:  # the latter if liblsl cannot be loaded
            yield Finding("LSL", False, str(error))


def _way_to_coordinator(site: Site, identity: Identity) -> Iterator[Finding]:
    own, authority = identity.signer.certificate, certificate_pem(identity.authority)
    problem = validity_problem(own)
    yield Finding(
        "certificate", not problem, problem or f"until {own.not_valid_after_utc:%Y-%m-%d}"
    )
    host, port = host_and_port(site.coordinator)
    yield Finding("proxy", True, "set in the environment" if uses_proxy(host) else "none")
    sound = {
        "name": host,
        "TCP": f"port {port} answers",
        "TLS": "it is this federation's coordinator",
    }
    for layer, problem in () if uses_proxy(host) else layers(host, port, authority):
        yield Finding(layer, not problem, problem or sound[layer])
    with connected(site, identity) as link:
        try:
            link.ask("AwaitWork", "request for work", wire.AwaitWorkRequest())
            yield Finding("enrolment", True, f"the coordinator knows {site.name}")
        except grpc.RpcError as error:
            problem = f"{error.details()}. Ask the study lead"
            if error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
                problem = diagnose(site.coordinator, authority, certificate_pem(own)).message
            yield Finding("enrolment", False, problem)


def _data(site: Site) -> Finding:
    archive = consenting(scan_folder(site.data, site.options, cache=site.cache_path), site)
    subjects = len({entry.subject for entry in archive.entries})
    labelled = sum(bool(entry.recording.events) for entry in archive.entries)
    detail = (
        f"subjects {subjects}, recordings {len(archive.entries)}, with events {labelled}, "
        f"skipped {len(archive.skipped)}"
    )
    if archive.skipped or archive.notes or not archive.entries:
        detail += f". See `nasion inspect {site.data}`"
    return Finding("data", bool(archive.entries), detail)


def _lsl(stream: str) -> Finding:
    from nasion_edge.streams.finding import find_stream, visible_streams

    if not stream:
        names = sorted(f'"{each.name()}"' for each in visible_streams())
        return Finding("LSL", True, ", ".join(names) or "no stream is visible")
    found = find_stream(stream, _STREAM_WAIT_S)
    form = f"{found.channel_count()} channels at {found.nominal_srate():g} Hz"
    return Finding("LSL", True, f'"{found.name()}": {form}')
