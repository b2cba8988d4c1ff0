"""Why a site cannot reach its coordinator."""

import socket
import ssl
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

from cryptography import x509

from nasion_protos.wire.transport import host_and_port, is_loopback

_PROBE_TIMEOUT_S = 5.0


@dataclass(frozen=True)
class Diagnosis:
    message: str
    found_fault: bool
    """Otherwise the link may only be slow, or have lost packets."""


def diagnose(address: str, authority: bytes, certificate: bytes) -> Diagnosis:
    """Which layer fails, and what to do. gRPC itself only says "unavailable"."""
    host, port = host_and_port(address)
    fault = validity_problem(x509.load_pem_x509_certificate(certificate))
    if uses_proxy(host):
        guess = (
            "a proxy is set, and did not get through. Have it allow this address, "
            f"or add {host} to no_proxy"
        )
    else:
        guess = "the connection broke. If that lasts, check that this site is still enrolled"
        fault = fault or next((each for _, each in layers(host, port, authority) if each), None)
    return Diagnosis(f"Cannot reach the coordinator at {address}: {fault or guess}.", bool(fault))


def validity_problem(own: x509.Certificate) -> str | None:
    if (now := datetime.now(UTC)) < own.not_valid_before_utc:
        return f"this machine's clock says {now:%Y-%m-%d}, which is too early. Set the clock"
    if now > own.not_valid_after_utc:
        return "this site's certificate has expired. Check the clock, or get a new invitation"
    return None


def uses_proxy(host: str) -> bool:
    proxies = getproxies_environment()
    is_set = bool(proxies.keys() & {"grpc", "https", "http"})
    return is_set and not is_loopback(host) and not proxy_bypass_environment(host, proxies)


def layers(host: str, port: int, authority: bytes) -> Iterator[tuple[str, str | None]]:
    """Each layer of a direct connection with its problem, up to the first that has one."""
    try:
        socket.getaddrinfo(host, port)
    except (OSError, OverflowError, UnicodeError):
        yield "name", f"the name {host} is not known here. Check it, and this machine's DNS"
        return
    yield "name", None
    try:
        connection = socket.create_connection((host, port), _PROBE_TIMEOUT_S)
    except ConnectionRefusedError:
        yield "TCP", "nothing listens there. Start `nasion coordinator serve` on that machine"
        return
    except (OSError, OverflowError):
        yield "TCP", f"no answer. Check that the firewall lets this machine dial out to port {port}"
        return
    with connection:
        problem = _tls_problem(connection, host, authority)
    yield "TCP", None
    yield "TLS", problem


def _tls_problem(connection: socket.socket, host: str, authority: bytes) -> str | None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=authority.decode())
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # a hospital's authority may be no root
    context.set_alpn_protocols(["h2"])
    try:
        with context.wrap_socket(connection, server_hostname=host):
            return None
    except ssl.SSLCertVerificationError as error:
        return (
            f"its certificate is not this federation's for that name ({error.verify_message}). "
            "Check the address and both clocks, and that no firewall inspects TLS"
        )
    except OSError:
        return "what listens there does not speak TLS. Check the port"
