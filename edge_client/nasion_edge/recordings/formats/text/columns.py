"""What the columns of a text file of samples mean."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from nasion_edge.channels.label_grammar import pair_in
from nasion_edge.channels.units import microvolts_per
from nasion_edge.recordings.formats.source import Trace
from nasion_edge.recordings.formats.text.layout import MARKERS, Layout, is_number, layout_of
from nasion_edge.recordings.glances import glance
from nasion_edge.recordings.tables import heading
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import encoding_of

_TIME = re.compile(
    r"(?:(?:elapsed_|unix_)?time_?(?:stamps?)?|date_?time|t|zeit|temps|tiempo|tempo|tijd)"
    r"(?:_in)?(?:_(?P<unit>s|secs?|seconds|ms|msec|milliseconds|us|μs|ns))?"
    r"|(?P<alone>sec|seconds|ms|milliseconds)"
)
_SECONDS_PER = {"s": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
_ROW_NUMBERS = re.compile(r"(sample_?)?(index|number|no|counter)|samples?|n|unnamed_0")
_LABEL_TABLE = re.compile(r"(^|_)(onset|start|begin|stop|end|duration|file|filename|subject)(_|$)")
_MUSE_ELECTRODES = {"TP9", "AF7", "AF8", "TP10"}
_MUSE_RATE_HZ = 256.0
_FEWEST_UNNAMED_ROWS = 200


@dataclass(frozen=True)
class Columns:
    signals: dict[int, Trace]
    markers: tuple[int, ...]
    time: int | None
    seconds_per_unit: float | None = None
    """Of the time column, if its heading or the device tells."""
    device_rate_hz: float | None = None


def columns_of(layout: Layout) -> Columns:
    if _is_openbci(layout):
        return _openbci_columns(layout)
    names = list(map(heading, layout.headings))
    times = [(at, found) for at, name in enumerate(names) if (found := _TIME.fullmatch(name))]
    markers = tuple(at for at, name in enumerate(names) if MARKERS.fullmatch(name))
    others = {*markers, *(at for at, _ in times)}
    signals = {}
    for at, label in enumerate(layout.headings):
        numeric = any(map(is_number, layout.cells(at))) or pair_in(label)
        counts_rows = _ROW_NUMBERS.fullmatch(names[at]) or (any(names) and not names[at])
        if numeric and not counts_rows and at not in others:
            signals[at] = Trace(label or f"Ch{at + 1}", _unit_in(label) or layout.units[at])
    if not signals:
        raise InputError(f"{layout.path}: no column holds a signal. Give one for each channel.")
    # These programs add dozens of columns of band power, contact quality and motion.
    emotiv = {"counter", "interpolated"} <= {name.removeprefix("eeg_") for name in names}
    if emotiv or "raw_tp9" in names:
        signals = {at: trace for at, trace in signals.items() if pair_in(trace.label)} or signals
    electrodes = {pair[0] for trace in signals.values() if (pair := pair_in(trace.label))}
    muse = electrodes == _MUSE_ELECTRODES and not any(trace.unit for trace in signals.values())
    if muse or emotiv:
        signals = {at: Trace(trace.label, "µV") for at, trace in signals.items()}
    time, seconds_per_unit = None, None
    if times:
        time, found = times[0]
        unit = found["unit"] or found["alone"] or layout.units[time].casefold()
        seconds_per_unit = _SECONDS_PER.get(unit[:1])
    device_rate_hz = _MUSE_RATE_HZ if muse else layout.stated_rate_hz if emotiv else None
    if emotiv and device_rate_hz and "time_stamp_ms" in names:
        time = None  # seconds and their thousandths stand in two columns
    return Columns(signals, markers, time, seconds_per_unit, device_rate_hz)


@glance
def holds_a_recording(path: Path) -> bool:
    """Whether a text file in a data folder is samples, and not labels, notes or results."""
    try:
        layout = layout_of(path)
        columns = columns_of(layout)
    except (InputError, OSError, csv.Error):
        return _begins_with_electrodes(path)
    if _is_openbci(layout):
        return True
    electrodes = sum(bool(pair_in(trace.label)) for trace in columns.signals.values())
    if any(_LABEL_TABLE.search(heading(name)) for name in layout.headings):
        return electrodes > 1 and columns.time is not None
    long = len(layout.rows) >= _FEWEST_UNNAMED_ROWS
    return electrodes > 1 or (long and (electrodes > 0 or len(columns.signals) > 2))


def _begins_with_electrodes(path: Path) -> bool:
    """A broken recording should be reported, not passed over."""
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError:
        return False
    lines = start.decode(encoding_of(start), "replace").splitlines()
    if not any(sum(map(is_number, re.split(r"[,;\s]+", line))) > 2 for line in lines):
        lines = []  # notes that list electrodes
    named = (sum(map(bool, map(pair_in, re.split("[,;\t]", line)))) for line in lines[:10])
    return start.startswith(b"%OpenBCI") or max(named, default=0) > 2


def _unit_in(label: str) -> str:
    last = re.search(r"[ _(\[]([^ _(\[]+?)[)\]]?$", label)
    return last[1] if last and microvolts_per(last[1]) else ""


def _is_openbci(layout: Layout) -> bool:
    return any(line.startswith("%OpenBCI") for line in layout.preamble[:1])


def _openbci_columns(layout: Layout) -> Columns:
    """A sample counter, the EXG channels, then motion, pins and times."""
    names = list(map(heading, layout.headings))
    places = [at for at, name in enumerate(names) if name.startswith(("exg_", "eeg_"))]
    stated = re.search(r"(?i)number of channels\s*=\s*(\d+)", "".join(layout.preamble))
    if not places and stated:
        places = list(range(1, min(len(names), 1 + int(stated[1]))))
    if not places:
        raise InputError(
            f"{layout.path}: it does not say how many columns are EEG. "
            'Add a second line such as "%Number of channels = 8".'
        )
    signals = {at: Trace(f"EXG Channel {number}", "µV") for number, at in enumerate(places)}
    markers = tuple(at for at, name in enumerate(names) if MARKERS.fullmatch(name))
    # Old files end in the time of day, which later ones follow with the Unix time.
    last = layout.rows[0][-1]
    stamped = ":" in last or (is_number(last) and len(last) > 9)
    time = names.index("timestamp") if "timestamp" in names else len(names) - 1 if stamped else None
    return Columns(signals, markers, time, device_rate_hz=layout.stated_rate_hz)
