"""EEGLAB's .set files: MATLAB 5 to 7.3, continuous or in epochs.

They are read with pymatreader, as in MNE, whose own reader of epochs keeps one event of each.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nasion_edge.recordings.formats.source import (
    MAX_BYTES_AT_ONCE,
    Read,
    Source,
    Stretch,
    Trace,
    beside,
    damaged,
    require_channel_count,
    required_beside,
)
from nasion_edge.recordings.formats.timeline import spans_of, stretches_from
from nasion_edge.recordings.recording import Event
from nasion_protos.base.arrays import Floats
from nasion_protos.base.errors import InputError

_FIELDS = ("EEG", "nbchan", "pnts", "trials", "srate", "chanlocs", "event", "data")


def open_eeglab(path: Path) -> Source:
    eeg = _load(path)
    count, length, epochs = int(eeg["nbchan"]), int(eeg["pnts"]), int(eeg.get("trials", 1))
    frames, rate_hz = length * epochs, float(eeg["srate"])
    require_channel_count(path, count)
    if not (rate_hz > 0 and length > 0):
        raise damaged(path, f"it claims {length} samples at {rate_hz:g} Hz")
    reader: Callable[[], Read]
    if isinstance(eeg["data"], str):
        # A renamed pair still holds the old name, which may by now be another recording's.
        data = beside(path, f"{path.stem}.fdt") or required_beside(path, eeg["data"])
        files, held = [path, data], data.stat().st_size / 4
        reader = partial(partial, _read_fdt, data, count)
    else:
        files, held = [path], np.size(eeg["data"])
        reader = partial(_load_samples, path, count)
    if held != count * frames:
        raise damaged(
            path, f"it holds {held:,.0f} values, and its header claims {count * frames:,}"
        )

    marks = [mark for mark in _rows(eeg.get("event")) if math.isfinite(_number(mark, "latency"))]
    cuts = [math.ceil(_number(m, "latency") - 1) for m in marks if _text(m, "type") == "boundary"]
    restarts = dict.fromkeys([*cuts, *range(length, frames, length)])
    stretches = stretches_from(frames, rate_hz, restarts)
    events = _events([m for m in marks if _text(m, "type") != "boundary"], stretches, rate_hz)
    notes = (f"Its {epochs:,} epochs are laid end to end.",) if epochs > 1 else ()
    traces = _traces(path, _rows(eeg.get("chanlocs")), count)
    return Source(tuple(files), traces, rate_hz, stretches, reader, events, notes)


def _load(path: Path) -> dict[str, Any]:
    from pymatreader import read_mat

    if path.stat().st_size > MAX_BYTES_AT_ONCE:
        raise InputError(
            f"{path}: a .set file is read whole, and the limit is {MAX_BYTES_AT_ONCE // 2**30} GB. "
            "Save it as two files, .set and .fdt."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB objects in fields that are not used
        variables = read_mat(path, variable_names=_FIELDS)
    eeg = variables.get("EEG", variables)
    if missing := [name for name in ("nbchan", "pnts", "srate", "data") if name not in eeg]:
        raise damaged(path, f"it is not one whole EEGLAB dataset: it has no {missing[0]}")
    return eeg


def _rows(table: Any) -> list[dict[str, Any]]:
    """pymatreader gives an array of structs as columns, and an array of one as the struct."""
    if isinstance(table, dict) and table:
        key = next((name for name in ("labels", "latency") if name in table), next(iter(table)))
        if isinstance(table[key], str) or np.isscalar(table[key]) or _is_scalar_array(table[key]):
            return [table]
        wanted = [name for name in ("labels", "type", "latency", "duration") if name in table]
        return [{name: table[name][at] for name in wanted} for at in range(len(table[key]))]
    return [row for row in table if isinstance(row, dict)] if isinstance(table, list) else []


def _is_scalar_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not value.ndim


def _number(row: dict[str, Any], name: str) -> float:
    value = np.asarray(row.get(name, []))
    return float(value.item()) if value.size == 1 and value.dtype.kind in "iuf" else math.nan


def _text(row: dict[str, Any], name: str) -> str:
    if isinstance(row.get(name), str):
        return row[name].strip()
    return f"{number:.15g}" if math.isfinite(number := _number(row, name)) else ""


def _traces(path: Path, places: list[dict[str, Any]], count: int) -> tuple[Trace, ...]:
    if places and len(places) != count:
        raise damaged(path, f"it names {len(places)} channels and holds {count}")
    return tuple(
        Trace(_text(place, "labels") or f"Ch{number}", "µV", _text(place, "type"))
        for number, place in enumerate(places or [{}] * count, start=1)
    )


def _events(
    marks: list[dict[str, Any]], stretches: tuple[Stretch, ...], rate_hz: float
) -> tuple[Event, ...]:
    frames = np.array([_number(mark, "latency") - 1 for mark in marks])
    lengths = np.nan_to_num([_number(mark, "duration") for mark in marks])
    spans = spans_of(frames, lengths, stretches, rate_hz)
    return tuple(Event(*span, _text(mark, "type")) for span, mark in zip(spans, marks, strict=True))


def _read_fdt(path: Path, count: int, picks: Sequence[int], first: int, stop: int) -> Floats:
    values = np.fromfile(path, "<f4", (stop - first) * count, offset=4 * first * count)
    return values.reshape(stop - first, count).T[list(picks)].astype(np.float64)


def _load_samples(path: Path, count: int) -> Read:
    samples = np.asarray(_load(path)["data"]).reshape(count, -1, order="F")
    return lambda picks, first, stop: samples[list(picks), first:stop].astype(np.float64)
