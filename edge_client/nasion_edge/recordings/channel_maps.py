"""A file that says which electrode each channel is: TOML, or a table of two columns."""

import math
from pathlib import Path

from nasion_edge.recordings.options import ReadOptions, checked_channel_map, options_from
from nasion_edge.recordings.tables import Line, heading, read_lines
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded, read_toml

_LABEL_HEADINGS = {"channel", "label", "name", "channel_name", "channel_label", "from", "old"}
_ELECTRODE_HEADINGS = {"electrode", "electrode_name", "position", "location", "to", "new"}
_LEFT_OUT = {"n/a", "na", "-", "–", "—", "none"}


def read_channel_map(path: Path) -> dict[str, str]:
    channels = _from_toml(path) if path.suffix.lower() == ".toml" else _from_table(path)
    if not channels:
        raise InputError(
            f"{path}: names no channel. Give two columns, channel and electrode, "
            'or in a .toml file lines such as Ch1 = "Fp1".'
        )
    return channels


def _from_toml(path: Path) -> dict[str, str]:
    settings = read_toml(path)
    if "channels" in map(str.casefold, settings):
        return options_from(settings, path).channels
    return checked_channel_map(settings, path)


def _from_table(path: Path) -> dict[str, str]:
    headings = _LABEL_HEADINGS | _ELECTRODE_HEADINGS
    lines, _ = read_lines(path, recognise=headings.__contains__)
    lines, label_at, electrode_at = _below_header(path, lines)
    channels: dict[str, str] = {}
    seen: dict[str, str] = {}
    for line in lines:
        cells = dict(enumerate(line.cells))
        label, electrode = cells.get(label_at, ""), cells.get(electrode_at, "")
        electrode = "" if electrode.casefold() in _LEFT_OUT else electrode
        if not label:
            raise InputError(f"{path}, line {line.number}: the channel is missing. Fill it in.")
        if seen.setdefault(folded(label), folded(electrode)) != folded(electrode):
            raise InputError(
                f'{path}, line {line.number}: "{label}" is given a second electrode. Keep one.'
            )
        channels[label] = electrode
    return channels


def _below_header(path: Path, lines: list[Line]) -> tuple[list[Line], int, int]:
    """The rows of the map, and the places of its two columns."""
    for index, line in enumerate(lines):
        names = list(map(heading, line.cells))
        labels = [at for at, name in enumerate(names) if name in _LABEL_HEADINGS]
        electrodes = [at for at, name in enumerate(names) if name in _ELECTRODE_HEADINGS]
        if len(labels) == len(electrodes) == 1:
            rows = [row for row in lines[index + 1 :] if row.cells != line.cells]
            return rows, labels[0], electrodes[0]
        if len(names) == 2 and (labels or electrodes):
            label_at = labels[0] if labels else 1 - electrodes[0]
            return lines[index + 1 :], label_at, 1 - label_at
    if any(len(line.cells) > 2 for line in lines):
        raise InputError(
            f"{path}: more than two columns. Head the two that matter channel and electrode."
        )
    return (lines if any(len(line.cells) == 2 for line in lines) else []), 0, 1


def given_options(
    channels: Path | None, unit: str | None, rate: float | None, labels: Path | None = None
) -> ReadOptions:
    """From a command's options, or a function's arguments."""
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"--rate {rate:g}: give the samples per second, above zero.")
    return ReadOptions(
        channels=read_channel_map(channels) if channels else {},
        unit=unit,
        rate_hz=rate,
        labels=labels,
    )
