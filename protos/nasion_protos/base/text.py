"""Reading text files that people saved. This is the one place that decodes them."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from nasion_protos.base.errors import InputError

MAX_TEXT_BYTES = 32_000_000

# UTF-32 comes first, because its little-endian mark begins like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN = "ÀÁÂÃÄÅÆÇÈÉÊËÍÎÏÑÓÔÕÖØÚÜßàáâãäåæçèéêëìíîïñòóôõöøùúûüœµ°±×§©®«»–—‘’“”„…€\xa0"
# Other code pages, read as Windows-1252, give rare signs or whole words of accented letters.
_NOT_WESTERN = re.compile(rf"[^\x00-\x7f{_WESTERN}]|[À-ÿ]{{3}}|[a-z][À-Ö][a-z]")
_SAVE_AS_UTF8 = 'Save it as UTF-8 (in a spreadsheet, "CSV UTF-8").'


def read_text(path: Path) -> str:
    """The text of a small file, with "\\n" for every kind of line ending."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path}: larger than {MAX_TEXT_BYTES // 10**6} MB, the limit for tables and settings. "
            "Check that it is the right file, or split it."
        )
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding, "replace" if encoding == "cp1252" else "strict")
    except UnicodeDecodeError:
        raise InputError(
            f"{path}: cut short, or not the {encoding.removesuffix('-sig').upper()} text that it "
            f"begins as. {_SAVE_AS_UTF8}"
        ) from None
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: not a text file. {_SAVE_AS_UTF8}")
    # Ctrl-Z ends files of DOS descent, and joining files leaves byte-order marks inside.
    text = re.sub(r"\r+\n|\r", "\n", text.rstrip("\0\x1a").replace("\ufeff", ""))
    if encoding == "cp1252" and (odd := _NOT_WESTERN.search(text)):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"{path}, line {line}: the encoding is a code page that the file does not name, "
            f"so its letters cannot be read with certainty. {_SAVE_AS_UTF8}"
        )
    return unicodedata.normalize("NFC", text)


def looks_western(text: str) -> bool:
    """False for what other code pages give when they are read as Windows-1252."""
    return not _NOT_WESTERN.search(text)


def encoding_of(start: bytes) -> str:
    """The codec for a file that begins with these bytes. Windows-1252 is the last resort."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit, delimiter and Latin letter.
    head = start[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        # Only a long sample may end in the middle of a character.
        codecs.getincrementaldecoder("utf-8")().decode(start, final=len(start) < 4096)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def folded(text: str) -> str:
    """Text as it is compared: without letter case, extra spaces or invisible characters."""
    visible = re.sub("[\u200b-\u200f\u2060\ufeff]", "", unicodedata.normalize("NFKC", text))
    return " ".join(visible.casefold().split())


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    # In "C:\new\table.csv" TOML would read a line break and a tab, without complaint.
    for number, line in enumerate(text.split("\n"), start=1):
        if re.match(r'[^#\']*=\s*"[^"\\]*\\[bfnrt][^"]*\.\w{3,4}"', line):
            raise InputError(f"{path}, line {number}: {_BACKSLASH}")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain_toml(path, text, str(error))) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is too long or too deeply nested. Shorten it.") from None


_BACKSLASH = "a backslash is special between \"double quotes\". Use / or 'single quotes'."
_TOML_SLIPS = (
    (r"[“”„‘’«»]", 'curly quotes come from a word processor. Use straight ones, like "this".'),
    (r"[\xa0\u2000-\u200b\u202f\u3000]", "it has a no-break or invisible space. Type it again."),
    (r"=\s*[−–]\d", "it has a dash for a minus sign. Type a plain -."),
    (r"=\s*[-+]?\d+,\d+\s*(#|$)", "a number has a comma. Write a decimal point, as in 0.5."),
    (r"=\s*[-+]?\.\d", "a number needs a digit before its point, as in 0.5."),
    (r"=\s*[-+]?0\d", "a number cannot begin with a zero. Remove it."),
    (r"=\s*[-+]?[\d.]+\s*[A-Za-z%µ]+\s*(#|$)", "write the number alone, without a unit."),
    (r"=\s*(?i:true|false|yes|no|on|off)\s*(#|$)", "write true or false, in lower case."),
    (r'=\s*"[^"]*\\', _BACKSLASH),
    (r"^\s*```", "this line came along from a web page. Remove it."),
    (r"^\s*(;|//)", "a comment begins with #."),
    (r"^\s*[\w.-]+\s*:", "write key = value, with an equals sign."),
    (r"^\s*([\w.-]+ +[\w .-]*\w|\w*[^\x00-\x7f]\w*)\s*=", 'put this key in "quotes".'),
    (r"=\s*(#|$)", "the value is missing. Add it, or remove the line."),
    (r"=\s*\[?\s*[^\W\d]", 'text needs quotes, like "this".'),
)


def _explain_toml(path: Path, text: str, complaint: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"at line (\d+)", complaint)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1]
    if "overwrite" in complaint or "twice" in complaint:
        cause = "this key or heading is given twice. Keep one."
    else:
        slips = (advice for pattern, advice in _TOML_SLIPS if re.search(pattern, line[:500]))
        cause = next(slips, f"{complaint.split(' (at ')[0].lower()}. Correct it and retry.")
    return f"{path}, line {number} ({line.strip()[:80]}) is not valid TOML: {cause}"
