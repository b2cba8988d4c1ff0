"""Where the chunks of an XDF file lie.

pyxdf skips a damaged chunk with a log line, and loads all samples at once. With this index
damage is refused, and pyxdf can be handed a few chunks at a time.
"""

import io
import logging
import re
import struct
from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from nasion_edge.recordings.formats.source import damaged
from nasion_protos.base.errors import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

MAGIC = b"XDF:"
_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _BOUNDARY, _STREAM_FOOTER = range(1, 7)


@dataclass
class StreamChunks:
    header: bytes = b""
    channels: int = 0
    starts: "array[int]" = field(default_factory=lambda: array("q"))
    ends: "array[int]" = field(default_factory=lambda: array("q"))
    firsts: "array[int]" = field(default_factory=lambda: array("q", [0]))
    """The number of samples before each chunk, and after the last."""


def index_chunks(path: Path) -> tuple[dict[int, StreamChunks], int]:
    """The chunks of each stream, and the byte at which the last whole chunk ends."""
    streams: dict[int, StreamChunks] = defaultdict(StreamChunks)
    size, start = path.stat().st_size, len(MAGIC)
    with path.open("rb") as file:
        if file.read(start) != MAGIC:
            raise damaged(path, "it does not begin as an XDF file does")
        while start < size:
            length = _count(path, file)
            end = file.tell() + length
            if end > size or length < 0:
                break
            tag = int.from_bytes(file.read(2), "little")
            if length < 2 or not _FILE_HEADER <= tag <= _STREAM_FOOTER:
                raise _garbled(path, start)
            if tag == _STREAM_HEADER:
                stream = streams[struct.unpack("<I", file.read(4))[0]]
                file.seek(start)
                stream.header = file.read(end - start)
                stated = re.search(rb"<channel_count>\s*(\d+)", stream.header)
                stream.channels = int(stated[1]) if stated else 0
            elif tag == _SAMPLES:
                stream = streams[struct.unpack("<I", file.read(4))[0]]
                samples = _count(path, file)
                if not stream.header or not 0 <= samples * (1 + stream.channels) <= length:
                    raise _garbled(path, start)
                stream.starts.append(start)
                stream.ends.append(end)
                stream.firsts.append(stream.firsts[-1] + samples)
            start = file.seek(end)
    return dict(streams), start


def load_streams(file: BinaryIO, **options: Any) -> list[dict[str, Any]]:
    import pyxdf

    # Its log would print tracebacks. What it skips shows as missing samples, which callers check.
    logging.getLogger("pyxdf.pyxdf").disabled = True
    return pyxdf.load_xdf(file, dejitter_timestamps=False, **options)[0]


class TruncatedFile(io.RawIOBase):
    """An open file, ending early."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        content = self._file.read(max(0, min(len(view), self._size - self._file.tell())))
        view[: len(content)] = content
        return len(content)


def _count(path: Path, file: BinaryIO) -> int:
    """A number that begins with its own width; -1 if the file ends inside it."""
    width = file.read(1)
    if width not in (b"\x01", b"\x04", b"\x08"):
        raise _garbled(path, file.tell() - 1)
    digits = file.read(width[0])
    return int.from_bytes(digits, "little") if len(digits) == width[0] else -1


def _garbled(path: Path, byte: int) -> InputError:
    return damaged(path, f"it is garbled at byte {byte:,}")
