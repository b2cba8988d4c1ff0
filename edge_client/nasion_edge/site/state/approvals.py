"""A person's decision on a study: an approval, perhaps with an end, or the undoing of one."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, ValidationError

from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Section

DECISION = "decision.json"
_FIRST_VERSIONS_APPROVAL = "approved"


class Decision(Section):
    format: Literal[1] = 1
    number: int
    """Of two decisions on one study, the higher holds. A clock could have been set back."""
    digest: str
    approves: bool
    user: str | None = None
    by: str | None = None
    """The person or committee on whose behalf the user acted."""
    time: AwareDatetime | None = None
    until: AwareDatetime | None = None

    @property
    def holds(self) -> bool:
        return self.approves and (self.until is None or datetime.now(UTC) < self.until)


def decision_in(folder: Path) -> Decision | None:
    """The latest that was made in a study's folder."""
    if (file := folder / DECISION).exists():
        try:
            return Decision.model_validate_json(file.read_bytes())
        except ValidationError:
            raise InputError(
                f"{file}: damaged, or written by a newer Nasion. Delete it, and decide on the "
                "study again with `nasion site approve`."
            ) from None
    if (file := folder / _FIRST_VERSIONS_APPROVAL).exists():
        written = datetime.fromtimestamp(int(file.stat().st_mtime), UTC)
        return Decision(number=0, digest=file.read_text(), approves=True, time=written)
    return None


def drop_first_versions_approval(folder: Path) -> None:
    """Version 0.1.0 knows no undoing and no end, and would go on after a downgrade."""
    (folder / _FIRST_VERSIONS_APPROVAL).unlink(missing_ok=True)
