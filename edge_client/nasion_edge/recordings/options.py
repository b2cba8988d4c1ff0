"""What a user can tell Nasion about recordings that do not say it themselves."""

from pathlib import Path

from pydantic import Field

from nasion_protos.study import Section


class ReadOptions(Section):
    channels: dict[str, str] = Field(default_factory=dict)
    """A channel's label, and the electrode or pair that it is; "" leaves it out."""
    unit: str | None = None
    """The true unit of the EEG channels, whatever the file says."""
    rate_hz: float | None = Field(None, gt=0)
    """The sample rate of text files that have no time column."""
    labels: Path | None = None
    """A table of events."""
    subject_pattern: str | None = None
    """A regular expression whose first group finds the subject in a recording's path."""
