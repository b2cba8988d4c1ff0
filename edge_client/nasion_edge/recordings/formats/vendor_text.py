"""The text inside a vendor's files, which is often in a Windows code page that they do not name."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from nasion_edge.recordings.formats.source import damaged
from nasion_protos.base.text import MAX_TEXT_BYTES, encoding_of, looks_western

Sections = dict[str, dict[str, str]]


@dataclass
class CodePage:
    name: str | None
    was_assumed: bool = False

    def notes(self, texts: Iterable[str]) -> list[str]:
        odd = next((text for text in texts if self.was_assumed and not looks_western(text)), None)
        if odd is None:
            return []
        return [
            f'Event texts such as "{odd[:40]}" seem not to be in Windows-1252, as they are read. '
            'Name the code page under [recordings] in nasion.toml, as in encoding = "cp932" for '
            'Japanese, "gbk" for Chinese, "cp949" for Korean or "cp1251" for Cyrillic.'
        ]


_current: ContextVar[CodePage | None] = ContextVar("code_page", default=None)


@contextmanager
def code_page(name: str | None) -> Iterator[CodePage]:
    """Within the block, text that is not Unicode is in this code page, or else in Windows-1252."""
    token = _current.set(page := CodePage(name))
    try:
        yield page
    finally:
        _current.reset(token)


def named_code_page() -> str | None:
    page = _current.get()
    return page.name if page else None


def decoded(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        page = _current.get() or CodePage(None)
        page.was_assumed = page.name is None
        return raw.decode(page.name or "cp1252", "replace")


def lines_by_section(path: Path) -> dict[str, list[str]]:
    """Of the text headers of BrainVision, Persyst and Nicolet. Section names are in lower case."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise damaged(path, f"a header of over {MAX_TEXT_BYTES // 10**6} MB is past the limit")
    content = path.read_bytes()
    if (encoding := encoding_of(content)) not in ("utf-8", "cp1252"):
        content = content.decode(encoding, "replace").encode()
    sections: dict[str, list[str]] = defaultdict(list)
    name = ""
    # Line by line: a file may have been written by one program, and added to by another.
    for line in (decoded(raw).strip().strip("\0\x1a") for raw in content.splitlines()):
        if line.startswith("[") and line.endswith("]"):
            name = line[1:-1].casefold()
        elif line and not line.startswith(";"):
            sections[name].append(line)
    return sections


def read_sections(path: Path) -> Sections:
    return entries_of(lines_by_section(path))


def entries_of(lines: dict[str, list[str]]) -> Sections:
    """Keys are in lower case. configparser refuses the free text that these headers hold."""
    sections: Sections = defaultdict(dict)
    for name, own in lines.items():
        for key, _, value in (line.partition("=") for line in own if "=" in line):
            sections[name][key.strip().casefold()] = value.strip()
    return sections


def entry(path: Path, section: dict[str, str], key: str) -> str:
    if not section.get(key.casefold()):
        raise damaged(path, f"its header has no {key}")
    return section[key.casefold()]
