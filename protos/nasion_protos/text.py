"""Reading text files that people saved."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from nasion_protos.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: not valid TOML ({error}). Correct it and retry.") from error
