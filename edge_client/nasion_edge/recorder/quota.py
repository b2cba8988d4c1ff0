"""How much of the disk a site's own recordings may take."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path

from pydantic import Field

from nasion_edge.recordings.archive.in_progress import is_being_recorded
from nasion_edge.recordings.subjects import UNNAMED
from nasion_protos.base.errors import NasionError
from nasion_protos.study.schema import Section

log = logging.getLogger(__name__)

_LEFT_FREE_BYTES = 5 * 10**8  # for the acquisition software, which shares the disk
_ASK_DISK_EVERY_BYTES = 10**7


class Storage(Section):
    quota_gb: float = Field(20.0, gt=0, le=1e6)
    overwrite: bool = False
    file_minutes: float = Field(60.0, ge=0.1, le=1440)


class NoRoom(NasionError):
    """Recording must stop."""


class Quota:
    def __init__(self, data: Path, storage: Storage) -> None:
        self.data, self.storage = data, storage
        self._used = self._until_asking = 0

    def recount(self) -> None:
        self._used, self._until_asking = sum(size for _, size, _ in self._recordings()), 0

    def claim(self, size: int) -> None:
        """Before writing this many bytes."""
        self._until_asking -= size
        if self._until_asking < 0 or self._is_over(size):
            self._make_room(size)
            self._until_asking = _ASK_DISK_EVERY_BYTES
        self._used += size

    def _is_over(self, size: int) -> bool:
        return self._used + size > self.storage.quota_gb * 1e9

    def _make_room(self, size: int) -> None:
        if self._is_over(size):
            self.recount()
        while problem := self._problem(size):
            spare = (each for each in self._recordings() if _is_spare(each[2]))
            if not (oldest := self.storage.overwrite and next(spare, None)):
                raise NoRoom(f"{self.data}: {problem}.")
            oldest[2].unlink()
            self._used -= oldest[1]
            log.info("Deleted %s to make room (storage.overwrite).", oldest[2])
            with suppress(OSError):  # unless it holds more
                oldest[2].parent.rmdir()

    def _problem(self, size: int) -> str | None:
        if self._is_over(size):
            return (
                f"its recordings have reached the quota of {self.storage.quota_gb:g} GB. Move "
                "some away, or under [storage] in site.toml raise quota_gb or set overwrite"
            )
        if shutil.disk_usage(self.data).free - size < _LEFT_FREE_BYTES:
            return f"under {_LEFT_FREE_BYTES / 1e9:g} GB of its disk is free. Make room"
        return None

    def _recordings(self) -> list[tuple[float, int, Path]]:
        """Time, size and path, oldest first."""
        found = []
        for path in self.data.glob("*/*_[0-9][0-9][0-9]*.bdf"):
            with suppress(OSError):  # moved away just now
                status = path.stat()
                found.append((status.st_mtime, status.st_size, path))
        return sorted(found)


def _is_spare(path: Path) -> bool:
    """Recorded at the bedside, and neither named nor labelled by anybody since."""
    is_untouched = [*path.parent.glob(f"{path.stem}[._]*")] == [path]
    return path.parent.name.startswith(UNNAMED) and is_untouched and not is_being_recorded(path)
