"""Why a site cannot reach its coordinator."""

import socket
import ssl
from datetime import UTC, datetime
from urllib.request import getproxies_environment

from cryptography import x509

from nasion_protos.transport import host_and_port, is_loopback

_PROBE_TIMEOUT_S = 5.0


def why_unreachable(address: str, authority: bytes, certificate: bytes) -> str:
    """Which layer fails, and what to do. gRPC itself only says "unavailable"."""
    own = x509.load_pem_x509_certificate(certificate)
    now = datetime.now(UTC)
    if now < own.not_valid_before_utc:
        reason = f"this machine's clock says {now:%Y-%m-%d}, which is too early. Set the clock"
    elif now > own.not_valid_after_utc:
        reason = "this site's certificate has expired. Check the clock, or get a new invitation"
    else:
        reason = _failing_layer(*host_and_port(address), authority)
    return f"Cannot reach the coordinator at {address}: {reason}."


def _failing_layer(host: str, port: int, authority: bytes) -> str:
    if not is_loopback(host) and getproxies_environment().keys() & {"grpc", "https", "http"}:
        return (
            "a proxy is set, and did not get through. Have it allow this address, "
            f"or add {host} to no_proxy"
        )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=authority.decode())
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # a hospital's authority may be no root
    context.set_alpn_protocols(["h2"])
    try:
        connection = socket.create_connection((host, port), _PROBE_TIMEOUT_S)
    except socket.gaierror:
        return f"the name {host} is not known here. Check it, and this machine's DNS"
    except ConnectionRefusedError:
        return "nothing listens there. Start `nasion coordinator serve` on that machine"
    except (OSError, OverflowError):
        return f"no answer. Check that the firewall lets this machine dial out to port {port}"
    try:
        with connection, context.wrap_socket(connection, server_hostname=host):
            return "the connection broke. If that lasts, check that this site is still enrolled"
    except ssl.SSLCertVerificationError as error:
        return (
            f"its certificate is not this federation's for that name ({error.verify_message}). "
            "Check the address and both clocks, and that no firewall inspects TLS"
        )
    except OSError:
        return "what listens there does not speak TLS. Check the port"
