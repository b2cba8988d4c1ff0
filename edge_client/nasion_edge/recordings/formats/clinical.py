"""Nihon Kohden, Persyst and Nicolet."""

from functools import partial
from itertools import pairwise
from pathlib import Path, PureWindowsPath

from nasion_edge.recordings.formats.ini import entry, read_sections
from nasion_edge.recordings.formats.source import (
    Source,
    Trace,
    beside,
    damaged,
    require_channel_count,
    required_beside,
)
from nasion_edge.recordings.formats.through_mne import Raw, open_raw, source_of, whole_frames
from nasion_protos.base.errors import InputError

_VOLTS_PER_MICROVOLT = 1e-6
_NIHON_KOHDEN_DEVICES = (b"EEG-", b"QI-4", b"DAE-")
_DAY_S = 86_400
_SAMPLE_TIME_ROUNDING_S = 1.0


def open_nihon_kohden(path: Path) -> Source:
    from mne.io import read_raw_nihon

    with path.open("rb") as file:
        start = file.read(16)
    if not start.startswith(_NIHON_KOHDEN_DEVICES):
        raise InputError(
            f"{path}: not a Nihon Kohden file. For BrainVision give the .vhdr file that belongs "
            "to it; otherwise export the recording as EDF+."
        )
    names = [f"{path.stem}.{ending}" for ending in ("21E", "PNT", "LOG")]
    parts = {path.name: path} | {name: part for name in names if (part := beside(path, name))}
    try:
        raw, notes = open_raw(read_raw_nihon, parts)
    except NotImplementedError:
        raise InputError(
            f"{path}: this Nihon Kohden layout cannot be read. Export the recording as EDF+."
        ) from None
    if names[0] not in parts:
        notes.append(f"{names[0]} is missing, so the channels have the factory's names.")
    if names[2] not in parts:
        notes.append(f"{names[2]} is missing, so its events are.")
    # MNE's channel types are left aside: it takes FZ, CZ and PZ for auxiliary inputs.
    return _in_microvolts(raw, list(parts.values()), notes)


def open_persyst(path: Path) -> Source:
    from mne.io import read_raw_persyst

    sections = read_sections(path)
    about = sections["fileinfo"]
    named = PureWindowsPath(entry(path, about, "File")).name
    if about.get("filetype", "").casefold() != "interleaved" or int(about.get("headerlength", 0)):
        raise InputError(
            f'{path}: its samples are in another format. Give "{named}", or export it as EDF+.'
        )
    count = int(entry(path, about, "WaveformCount"))
    require_channel_count(path, count)
    if list(sections["channelmap"].values()) != [str(number + 1) for number in range(count)]:
        raise damaged(path, f"its [ChannelMap] does not list channels 1 to {count} in order")
    data = required_beside(path, named)
    notes = whole_frames(data, count * (4 if entry(path, about, "DataType") == "7" else 2))
    # On POSIX, MNE takes a whole Windows path for the name of the data file.
    raw, cropped = open_raw(
        read_raw_persyst, {f"{path.stem}.lay": path, Path(about["file"]).name: data}
    )
    restarts = _persyst_restarts(sections["sampletimes"], raw.info["sfreq"])
    return _in_microvolts(raw, [path, data], notes + cropped, restarts)


def open_nicolet(path: Path) -> Source:
    from mne.io import read_raw_nicolet

    head = required_beside(path, f"{path.stem}.head")
    about = read_sections(head)[""]
    count = entry(head, about, "elec_names").count(",") + 1
    require_channel_count(path, count)
    if int(about.get("num_channels", count)) != count or about.get("sample_bytes", "2") != "2":
        raise damaged(head, f"it does not describe {count} channels of 16-bit samples")
    if path.stat().st_size < 2 * count * int(entry(head, about, "num_samples")):
        raise damaged(path, "it holds fewer samples than its header claims")
    parts = {f"{path.stem}.data": path, f"{path.stem}.head": head}
    raw, notes = open_raw(partial(read_raw_nicolet, ch_type="eeg"), parts)
    return _in_microvolts(raw, [path, head], notes)


def _persyst_restarts(sample_times: dict[str, str], rate_hz: float) -> dict[int, float]:
    """[SampleTimes] gives the second of the day at some samples, and so shows the pauses."""
    marks = sorted((int(frame), float(second)) for frame, second in sample_times.items())
    restarts, paused_s = {}, 0.0
    for (before, before_s), (frame, second) in pairwise(marks):
        pause_s = (second - before_s - (frame - before) / rate_hz + 60) % _DAY_S - 60
        if pause_s > _SAMPLE_TIME_ROUNDING_S:
            paused_s += pause_s
            restarts[frame] = frame / rate_hz + paused_s
    return restarts


def _in_microvolts(
    raw: Raw, files: list[Path], notes: list[str], restarts: dict[int, float] | None = None
) -> Source:
    traces = [Trace(label, "µV") for label in raw.ch_names]
    return source_of(raw, files, traces, [_VOLTS_PER_MICROVOLT] * len(traces), notes, restarts)
