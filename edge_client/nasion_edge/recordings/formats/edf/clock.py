"""When an EDF or BDF file began, so that clock times and annotation files can be placed in it."""

import re
from datetime import datetime, timedelta
from pathlib import Path

from nasion_edge.recordings.formats.edf.header import read_header

_DATE_AND_TIME = slice(168, 184)


def edf_start(path: Path) -> datetime | None:
    """The time of the first record, or None if the header's date and time are not valid."""
    header = read_header(path)
    stamp = None
    with path.open("rb", buffering=0) as file:
        fields = file.read(_DATE_AND_TIME.stop)[_DATE_AND_TIME]
        # EDF+ keeps the fraction of a second in the first record's annotations.
        if keeper := next((each for each in header.signals if each.holds_annotations), None):
            file.seek(header.size + keeper.first_byte)
            stamp = re.match(rb"([+-]\d{1,9}\.?\d*)\x14\x14", file.read(64))
    numbers = [int(part) for part in re.findall(rb"\d\d?", fields)]
    try:
        day, month, year, hour, minute, second = numbers
        start = datetime(year + (1900 if year >= 85 else 2000), month, day, hour, minute, second)
    except ValueError:
        return None
    return start + timedelta(seconds=float(stamp[1]) if stamp else 0)
