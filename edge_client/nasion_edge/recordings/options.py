"""What a user can tell Nasion about recordings that do not say it themselves."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from nasion_edge.recordings.walk import absolute
from nasion_protos.base.errors import InputError, suggest
from nasion_protos.base.text import read_toml
from nasion_protos.base.validation import validated
from nasion_protos.study.schema import Section

SETTINGS_FILE = "nasion.toml"
_TABLES = ("channels", "recordings")


class ReadOptions(Section):
    channels: dict[str, str] = Field(default_factory=dict)
    """A channel's label, and the electrode or pair that it is; "" leaves it out."""
    unit: str | None = None
    """The true unit of the EEG channels, whatever the file says."""
    rate_hz: float | None = Field(None, gt=0)
    """The sample rate of text files that have no time column."""
    encoding: str | None = None
    """The code page of the text in recordings that is not Unicode, if not Windows-1252."""
    labels: Path | None = None
    """A table of events."""
    subject_pattern: str | None = None
    """A regular expression whose first group finds the subject in a recording's path."""
    file_is_subject: bool | None = None
    """Whether each file that lies in no subject's folder is another person's."""

    def as_they_shape_samples(self) -> object:
        """Equal for two sets of options that open a recording alike."""
        return sorted(self.channels.items()), self.unit, self.rate_hz, self.encoding

    @field_validator("encoding")
    @classmethod
    def _is_a_code_page(cls, name: str | None) -> str | None:
        with suppress(LookupError, ValueError):
            if name is None or b"Fp1=\x14".decode(name) == "Fp1=\x14":
                return name
        raise ValueError('not a code page. Give one such as "cp932", "gbk", "cp949" or "cp1251"')

    @field_validator("subject_pattern")
    @classmethod
    def _has_a_group(cls, pattern: str | None) -> str | None:
        try:
            if pattern is not None and not re.compile(pattern).groups:
                raise ValueError("put brackets round the subject's part, as in '(P[0-9]+)_'")
        except re.error as error:
            raise ValueError(f"not a regular expression ({error}). Correct it") from None
        return pattern


NO_OPTIONS = ReadOptions()


def options_for(location: Path, given: ReadOptions = NO_OPTIONS) -> ReadOptions:
    """`given`, laid over the nasion.toml that governs a data folder or a recording."""
    file = settings_file_for(location)
    if file is None:
        return given
    settings = read_toml(file)
    for key in settings:
        if key.casefold() not in _TABLES:
            misplaced = key.casefold() in ReadOptions.model_fields
            advice = "It belongs under [recordings]." if misplaced else suggest(key, _TABLES)
            raise InputError(f'{file}: unknown key "{key}". {advice}')
    found = options_from(settings, file)
    renamed = {label.casefold() for label in given.channels}
    kept = {k: v for k, v in found.channels.items() if k.casefold() not in renamed}
    changes = given.model_dump(exclude_none=True) | {"channels": kept | given.channels}
    return found.model_copy(update=changes)


def settings_file_for(location: Path) -> Path | None:
    """A folder's own nasion.toml, or for a file the nearest one in its folder or above."""
    folders = [location] if location.is_dir() else absolute(location).parents
    # Notepad adds .txt unasked, and Explorer hides it.
    cased = (SETTINGS_FILE, "Nasion.toml", "nasion.TOML", "NASION.TOML")
    names = (*cased, f"{SETTINGS_FILE}.txt")
    files = (folder / name for folder in folders for name in names)
    return next(filter(os.path.isfile, files), None)


def options_from(settings: dict[str, Any], file: Path) -> ReadOptions:
    """The [channels] and [recordings] tables of `file`. Paths are relative to its folder."""
    tables: dict[str, dict[str, Any]] = {}
    for key, table in settings.items():
        if (name := key.casefold()) in _TABLES:
            if not isinstance(table, dict) or name in tables:
                raise InputError(f"{file}: {name} must be one table, under the heading [{name}].")
            tables[name] = table
    recordings = tables.get("recordings", {})
    if "channels" in map(str.casefold, recordings):
        raise InputError(f"{file}: channels is a table of its own. Use the heading [channels].")
    channels = checked_channel_map(tables.get("channels", {}), file)
    options = validated(ReadOptions, recordings | {"channels": channels}, str(file))
    if options.labels in (None, Path()):
        return options.model_copy(update={"labels": None})
    labels = Path(str(options.labels).replace("\\", "/")).expanduser()
    return options.model_copy(update={"labels": file.absolute().parent / labels})


def checked_channel_map(table: dict[str, Any], file: Path) -> dict[str, str]:
    for label, electrode in table.items():
        if label.casefold() in ReadOptions.model_fields:
            raise InputError(f'{file}: "{label}" is not a channel. It belongs under [recordings].')
        if not isinstance(electrode, str):
            raise InputError(
                f'{file}: the channel "{label}" needs an electrode in quotes, as in '
                '"EEG 1" = "Fp1", or "" to leave it out. Quote a label that has a dot, too.'
            )
    return {label.strip(): electrode.strip() for label, electrode in table.items()}
