"""The cells of an Excel or OpenDocument workbook, as text."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from nasion_protos.base.errors import InputError

WORKBOOK_SUFFIXES = frozenset({".xlsx", ".xlsm", ".xls", ".ods"})

_SIGNATURES = (b"PK", b"\xd0\xcf\x11\xe0")
_MAX_UNPACKED_BYTES = 200_000_000
_MAX_COLUMNS = 256


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    rows: list[list[str]]


def is_workbook(path: Path) -> bool:
    """Some programs export delimited text under the name .xls."""
    if path.suffix.lower() != ".xls":
        return path.suffix.lower() in WORKBOOK_SUFFIXES
    try:
        with path.open("rb") as file:
            return file.read(4).startswith(_SIGNATURES)
    except OSError:
        return True  # reading it reports that


def sheets_of(path: Path, *, max_rows: int) -> list[Sheet]:
    """A formula gives the value that was saved with it."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no cells
            size = path.stat().st_size
            if file.read(2) == b"PK":
                with zipfile.ZipFile(file) as archive:
                    size = sum(part.file_size for part in archive.infolist())
            if size > _MAX_UNPACKED_BYTES:
                raise InputError(f"{path}: too large for a table. Save the one sheet as CSV.")
            file.seek(0)
            read = _office_open_xml if path.suffix.lower() in {".xlsx", ".xlsm"} else _other_kinds
            return list(read(file, max_rows))
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
    except BaseException as error:  # whatever the parsers raise, a panic in Rust too
        raise InputError(
            f"{path}: damaged, locked with a password or not a workbook ({error}). "
            "Save it again as .xlsx or CSV."
        ) from None


def _office_open_xml(file: BinaryIO, max_rows: int) -> Iterator[Sheet]:
    import openpyxl

    for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
        # Some writers state too small a range, which would hide the other rows.
        sheet.reset_dimensions()
        rows = islice(sheet.iter_rows(values_only=True), max_rows)
        texts = [list(map(_text, row[:_MAX_COLUMNS])) for row in rows]
        yield Sheet(sheet.title, sheet.sheet_state == "visible", texts)


def _other_kinds(file: BinaryIO, max_rows: int) -> Iterator[Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(file)
    for about in workbook.sheets_metadata:
        rows = workbook.get_sheet_by_name(about.name).to_python(False, max_rows)
        texts = [list(map(_text, row[:_MAX_COLUMNS])) for row in rows]
        yield Sheet(about.name, about.visible == SheetVisibleEnum.Visible, texts)


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return f"{value:.0f}"  # a file or subject called 101 is not 101.0
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)
