"""Named arrays as bytes (safetensors), and bytes as chunks. Nothing is pickled."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import BinaryIO

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from nasion_protos.base.arrays import Floats, Ints, Tensors
from nasion_protos.base.errors import NasionError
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


def chunks_of_file(file: BinaryIO) -> Iterator[Chunk]:
    digest, size = hashlib.file_digest(file, "sha256").digest(), file.tell()  # type: ignore[call-overload]
    file.seek(0)
    yield Chunk(data=file.read(CHUNK_BYTES), total_bytes=size, sha256=digest)
    while data := file.read(CHUNK_BYTES):
        yield Chunk(data=data)


class Assembly:
    """Collects chunks, and refuses more than `limit_bytes` before holding them."""

    def __init__(self, limit_bytes: int = LARGEST_TRANSFER_BYTES) -> None:
        self.sha256 = b""
        self._limit_bytes = limit_bytes
        self._lacking: int | None = None
        self._parts: list[bytes] = []

    def add(self, chunk: Chunk) -> None:
        if self._lacking is None:
            if chunk.total_bytes > self._limit_bytes:
                raise TransferError(
                    f"{chunk.total_bytes} bytes are over the limit of {self._limit_bytes}"
                )
            self._lacking, self.sha256 = chunk.total_bytes, chunk.sha256
        if len(data := chunk.data) > self._lacking:
            raise TransferError("more bytes came than were announced")
        if data:
            self._parts.append(data)
        self._lacking -= len(data)

    @property
    def is_complete(self) -> bool:
        return self._lacking == 0

    def whole(self) -> bytes:
        self._parts = [b"".join(self._parts)]
        if not self.is_complete or hashlib.sha256(self._parts[0]).digest() != self.sha256:
            raise IncompleteTransfer("the transfer is incomplete or damaged")
        return self._parts[0]
