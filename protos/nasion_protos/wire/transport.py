"""The connection settings that both sides must agree on."""

import ipaddress

_KEEPALIVE_MS = 20_000

LONGEST_WAIT_S = 25.0
HEARTBEAT_S = 10.0
OFFLINE_AFTER_S = 3.5 * HEARTBEAT_S

Options = list[tuple[str, int | str]]

_BOTH: Options = [
    ("grpc.keepalive_time_ms", _KEEPALIVE_MS),
    ("grpc.keepalive_timeout_ms", _KEEPALIVE_MS),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]
SERVER_OPTIONS: Options = [
    *_BOTH,
    ("grpc.http2.min_ping_interval_without_data_ms", _KEEPALIVE_MS // 2),
    ("grpc.max_receive_message_length", 2**21),
    ("grpc.max_concurrent_streams", 64),
    # Or gRPC would buffer each site's update while it waits for its turn.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.so_reuseport", 0),  # or a second server would silently share the port
]
CLIENT_OPTIONS: Options = [
    *_BOTH,
    ("grpc.max_reconnect_backoff_ms", 5_000),
    ("grpc.service_config_disable_resolution", 1),
]


def address_of(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.casefold() == "localhost"


RECEIPTS_BY_NAME = ("nasion-receipts", "by-name")
"""Trailing metadata: the receipts of the site's earlier keys were included."""
