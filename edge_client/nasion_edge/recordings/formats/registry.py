"""Which reader opens which file, and which files of a folder are recordings."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from nasion_edge.recordings.formats.brainvision import data_file_name, open_brainvision
from nasion_edge.recordings.formats.clinical import open_nicolet, open_nihon_kohden, open_persyst
from nasion_edge.recordings.formats.edf.reader import holds_only_annotations, open_edf
from nasion_edge.recordings.formats.eeglab import open_eeglab
from nasion_edge.recordings.formats.fif import begins_a_recording, open_fif
from nasion_edge.recordings.formats.gdf import open_gdf
from nasion_edge.recordings.formats.source import Source, beside
from nasion_edge.recordings.formats.text.columns import holds_a_recording
from nasion_edge.recordings.formats.text.reader import open_text
from nasion_edge.recordings.formats.xdf.reader import open_xdf
from nasion_protos.base.errors import InputError


@dataclass(frozen=True)
class _Format:
    open: Callable[[Path], Source]
    is_recording: Callable[[Path], bool] = lambda _: True
    """Whether a file with this ending, met in a folder, is where a recording begins."""


_OTHER_SYSTEMS = {
    ".erd": ("Natus", "NeuroWorks"),
    ".e": ("Nicolet", "the NicoletOne reader"),
    ".trc": ("Micromed", "SystemPlus or BrainQuick"),
    **dict.fromkeys([".ezdata", ".ez3", ".flex"], ("Cadwell", "Arc or Easy")),
    **dict.fromkeys([".slp", ".rda"], ("Compumedics", "Profusion")),
    ".sig": ("Stellate", "Harmonie"),
    ".cnt": ("Neuroscan or ANT", "the program that recorded it"),
    ".cdt": ("Curry", "Curry"),
    ".tdat": ("MEF", "the program that recorded it"),
    ".nwb": ("NWB", "the program that wrote it"),
}


def _refuse(path: Path) -> Source:
    if _ending(path) in _OTHER_SYSTEMS:
        system, program = _OTHER_SYSTEMS[_ending(path)]
        raise InputError(
            f"{path}: this format ({system}) cannot be read. In {program}, export the recording "
            "as EDF+, with its annotations."
        )
    raise InputError(
        f"{path}: this format cannot be read. Export the recording as EDF+, or give one of: "
        f"{', '.join(ending for ending, known in _FORMATS.items() if known is not _UNREADABLE)}."
    )


_EDF = _Format(open_edf, lambda path: not holds_only_annotations(path))
_FIF = _Format(open_fif, begins_a_recording)
_TEXT = _Format(open_text, holds_a_recording)
_UNREADABLE = _Format(_refuse)

# Of one recording saved in two formats, the one that comes first here is read.
_FORMATS = {
    **dict.fromkeys([".bdf", ".edf", ".rec"], _EDF),
    ".vhdr": _Format(open_brainvision),
    **dict.fromkeys([".fif", ".fif.gz"], _FIF),
    ".gdf": _Format(open_gdf),
    ".set": _Format(open_eeglab),
    ".xdf": _Format(open_xdf),
    ".eeg": _Format(open_nihon_kohden),
    ".lay": _Format(open_persyst),
    ".data": _Format(open_nicolet),
    **dict.fromkeys([".csv", ".tsv", ".txt"], _TEXT),
    # Listed so that the user is told of them.
    **dict.fromkeys([*_OTHER_SYSTEMS, ".xdfz"], _UNREADABLE),
}
_ENTRY_OF_PART = {
    ".eeg": ".vhdr",
    ".vmrk": ".vhdr",
    ".fdt": ".set",
    ".dat": ".lay",
    ".head": ".data",
}


_PART_ENDINGS = {*_ENTRY_OF_PART, ".21e", ".pnt", ".log"}


def is_entry_point(path: Path) -> bool:
    """Whether a recording may begin with a file of this ending."""
    return _ending(path) in _FORMATS


def is_part(path: Path) -> bool:
    """Whether a file of this ending may hold a recording's samples, events or channel names."""
    return _ending(path) in _PART_ENDINGS or bool(re.search(r"(?i)-\d+[._].*fif", path.name))


def is_sidecar(path: Path) -> bool:
    return path.name.lower().endswith(("eeg.json", "channels.tsv"))


def open_source(path: Path, rate_hz: float | None = None) -> Source:
    if path.is_dir():
        raise InputError(f"{path}: a folder, not a recording. Give one of the files in it.")
    if not path.stat().st_size:
        raise InputError(f"{path}: the file is empty. Copy or export the recording again.")
    ending = _ending(path)
    if ending in _ENTRY_OF_PART and (entry := beside(path, path.stem + _ENTRY_OF_PART[ending])):
        return open_source(entry)
    known = _FORMATS.get(ending, _UNREADABLE)
    return open_text(path, rate_hz) if known is _TEXT else known.open(path)


def recording_paths(files: Iterable[Path]) -> list[Path]:
    """Of all the files under a folder, one for each recording."""
    # macOS leaves a ._ file beside each one that it copies to a foreign disk.
    found = [file for file in files if _ending(file) in _FORMATS and not file.name.startswith("._")]
    ranks = {ending: rank for rank, ending in enumerate(_FORMATS)}
    # Each name that a chosen recording goes by, with the ending of the file that was chosen.
    taken: dict[tuple[Path, str], str] = {}
    chosen = []
    for file in sorted(found, key=lambda file: (ranks[_ending(file)], len(file.name), file)):
        ending, name = _ending(file), (file.parent, _stem(file))
        samples = (file.parent, _samples_file(file))
        is_copy = taken.get(name, ending) != ending or samples in taken
        if is_copy:
            taken[samples] = ending
        elif _FORMATS[ending].is_recording(file):
            taken[name] = taken[samples] = ending
            chosen.append(file)
    return sorted(chosen)


def _ending(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def _stem(path: Path) -> str:
    """MNE wants night.edf to be saved as night_raw.fif."""
    stem = path.name[: -len(_ending(path))].casefold()
    return re.sub(r"[-_]raw$", "", stem) if ".fif" in _ending(path) else stem


def _samples_file(path: Path) -> str:
    """Several BrainVision headers can describe one file of samples."""
    try:
        named = data_file_name(path) if _ending(path) == ".vhdr" else path.name
        return (beside(path, named) or path).name if named != path.name else named
    except (InputError, OSError):
        return path.name  # opening it will say what is wrong
