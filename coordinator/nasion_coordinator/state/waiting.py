"""Whom a study's open round waits for, and since when. It outlasts a restart."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, ValidationError

from nasion_coordinator.state.folder import Folder
from nasion_protos.base.files import write_whole
from nasion_protos.study.schema import Section


class Waiting(Section):
    format: Literal[1] = 1
    round: int
    since: AwareDatetime
    sites: tuple[str, ...] = ()


def read_waiting(folder: Folder, study: int, round: int) -> Waiting | None:
    with suppress(OSError, ValidationError):
        if (found := Waiting.model_validate_json(_path(folder, study).read_bytes())).round == round:
            return found
    return None


def write_waiting(folder: Folder, study: int, waiting: Waiting) -> None:
    write_whole(_path(folder, study), waiting.model_dump_json())


def _path(folder: Folder, study: int) -> Path:
    return folder.path / "waiting" / f"study-{study}.json"
