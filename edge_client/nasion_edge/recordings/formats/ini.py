"""The text headers of BrainVision, Persyst and Nicolet."""

from collections import defaultdict
from pathlib import Path

from nasion_edge.recordings.formats.source import damaged
from nasion_protos.base.text import MAX_TEXT_BYTES, encoding_of


def read_sections(path: Path) -> dict[str, dict[str, str]]:
    """Section and key names in lower case. configparser refuses the free text that these hold."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise damaged(path, f"a header of over {MAX_TEXT_BYTES // 10**6} MB is past the limit")
    content = path.read_bytes()
    sections: dict[str, dict[str, str]] = defaultdict(dict)
    name = ""
    for line in map(str.strip, content.decode(encoding_of(content), "replace").split("\n")):
        if line.startswith("[") and line.endswith("]"):
            name = line[1:-1].casefold()
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            sections[name][key.strip().casefold()] = value.strip()
    return sections


def entry(path: Path, section: dict[str, str], key: str) -> str:
    if not section.get(key.casefold()):
        raise damaged(path, f"its header has no {key}")
    return section[key.casefold()]
