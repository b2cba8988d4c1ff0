"""Named arrays as bytes (safetensors), and bytes as chunks. Nothing is pickled."""

import hashlib
from collections.abc import Iterator, Mapping

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from nasion_protos.arrays import Floats, Ints, Tensors
from nasion_protos.errors import NasionError
from nasion_protos.v1.federation_pb2 import Chunk

CHUNK_BYTES = 2**20
LARGEST_TRANSFER_BYTES = 2**30


class TransferError(NasionError):
    """Bytes from the other side are too many, incomplete or damaged."""


class IncompleteTransfer(TransferError):
    """The link may be to blame, so sending again can help."""


def encode_tensors(tensors: Mapping[str, Floats | Ints]) -> bytes:
    return save({name: np.require(array, requirements="C") for name, array in tensors.items()})


def decode_tensors(content: bytes) -> Tensors:
    try:
        return dict(sorted(load(content).items()))  # safetensors gives them in a random order
    except (SafetensorError, KeyError, ValueError, TypeError) as error:
        raise TransferError("the tensors are not in safetensors form") from error


def with_prefix(prefix: str, tensors: Tensors) -> Tensors:
    return {prefix + name: array for name, array in tensors.items()}


def under_prefix(prefix: str, tensors: Tensors) -> Tensors:
    return {n.removeprefix(prefix): a for n, a in tensors.items() if n.startswith(prefix)}


def chunks_of(content: bytes) -> Iterator[Chunk]:
    digest = hashlib.sha256(content).digest()
    yield Chunk(data=content[:CHUNK_BYTES], total_bytes=len(content), sha256=digest)
    for start in range(CHUNK_BYTES, len(content), CHUNK_BYTES):
        yield Chunk(data=content[start : start + CHUNK_BYTES])


class Assembly:
    """Collects chunks, and refuses more than `limit_bytes` before holding them."""

    def __init__(self, limit_bytes: int = LARGEST_TRANSFER_BYTES) -> None:
        self._limit_bytes = limit_bytes
        self._first: Chunk | None = None
        self._content = bytearray()

    def add(self, chunk: Chunk) -> None:
        if self._first is None:
            self._first = chunk
        if self._first.total_bytes > self._limit_bytes:
            raise TransferError(
                f"{self._first.total_bytes} bytes are over the limit of {self._limit_bytes}"
            )
        if len(self._content) + len(chunk.data) > self._first.total_bytes:
            raise TransferError("more bytes came than were announced")
        self._content += chunk.data

    @property
    def is_complete(self) -> bool:
        return self._first is not None and len(self._content) == self._first.total_bytes

    def whole(self) -> bytes:
        if self._first is None or hashlib.sha256(self._content).digest() != self._first.sha256:
            raise IncompleteTransfer("the transfer is incomplete or damaged")
        return bytes(self._content)
