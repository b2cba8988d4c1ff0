"""The cells of an Excel workbook, as text."""

import warnings
import zipfile
from datetime import timedelta
from itertools import islice
from pathlib import Path

from nasion_protos.base.errors import InputError

_MAX_UNPACKED_BYTES = 200_000_000
_MAX_COLUMNS = 256


def sheets_of(path: Path, *, max_rows: int) -> dict[str, list[list[str]]]:
    """The rows of each visible sheet. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no cells
            with zipfile.ZipFile(file) as archive:
                if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED_BYTES:
                    raise InputError(f"{path}: too large for a table. Save the one sheet as CSV.")
            sheets = {}
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                if sheet.sheet_state == "visible":
                    # Some writers state too small a range, which would hide the other rows.
                    sheet.reset_dimensions()
                    rows = islice(sheet.iter_rows(values_only=True), max_rows)
                    sheets[sheet.title] = [list(map(_text, row[:_MAX_COLUMNS])) for row in rows]
            return sheets
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{path}: damaged, locked with a password or not a workbook ({error}). "
            "Save it again as .xlsx or CSV."
        ) from None


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)
