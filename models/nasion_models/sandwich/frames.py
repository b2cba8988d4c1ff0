"""How the coordinator and its torch process talk over a pipe. Needs no torch."""

from collections.abc import Mapping

from nasion_protos.base.arrays import Tensors

HEADER_BYTES = 8


def framed(content: bytes) -> bytes:
    return len(content).to_bytes(HEADER_BYTES) + content


def length_in(header: bytes) -> int:
    return int.from_bytes(header)


def flattened(sites: Mapping[str, Tensors]) -> Tensors:
    return {f"{site}/{name}": value for site, own in sites.items() for name, value in own.items()}


def by_site(tensors: Tensors) -> dict[str, Tensors]:
    sites: dict[str, Tensors] = {}
    for key, value in tensors.items():
        site, _, name = key.rpartition("/")
        sites.setdefault(site, {})[name] = value
    return sites
