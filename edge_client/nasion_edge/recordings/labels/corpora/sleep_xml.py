"""A sleep laboratory's scoring in XML: the NSRR's, and that of Compumedics Profusion."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from xml.etree import ElementTree

from nasion_edge.recordings.labels.source import EnclosingFolders, Labels, first_lines
from nasion_edge.recordings.recording import Event, Recording
from nasion_edge.recordings.walk import absolute
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded, read_text

_ENDING = re.compile(r"(\.(edf|bdf|rec))?([ _.-]+(nsrr|profusion|annot\w*|scoring|events))?$")
_ROOTS = re.compile("<(PSGAnnotation|CMPStudyConfig)")
# The AASM's stages, in which the older stage 4 is part of N3.
_STAGES = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3", "5": "REM", "6": "Movement"}
_NOT_AN_EVENT = "Recording Start Time"


def is_scoring_file(path: Path) -> bool:
    """Also a damaged one that is named like it, so that its recording is not left unlabelled."""
    if path.suffix.lower() != ".xml":
        return False
    is_named_so = folded(path.stem).endswith(("nsrr", "profusion"))
    return is_named_so or any(map(_ROOTS.search, first_lines(path)))


def sleep_xml_labels(recording: Recording, around: EnclosingFolders) -> list[Labels]:
    """From beside the recording, or from any folder if no other recording has its name."""
    stem, folder = folded(recording.path.stem), absolute(recording.path).parent
    files = around.remembered(("xml", folder), partial(_beside, around, folder)).get(stem)
    files = files or around.remembered("xml", partial(_anywhere, around)).get(stem)
    if not files:
        return []
    # The NSRR publishes each scoring in both forms.
    first, *others = sorted(files, key=lambda file: "nsrr" not in file.name.lower())
    repeats = [file for file in others if "profusion" in file.name.lower()]
    rest = [Labels(file, _events(file)) for file in others if file not in repeats]
    return [Labels(first, _events(first), repeated_in=tuple(repeats)), *rest]


def _beside(around: EnclosingFolders, folder: Path) -> dict[str, list[Path]]:
    return _by_owner(around.files_like(is_scoring_file, folder))


def _anywhere(around: EnclosingFolders) -> dict[str, list[Path]]:
    found = _by_owner([absolute(file) for file in around.all_files if is_scoring_file(file)])
    signals = _by_owner([f for f in around.all_files if found and f.suffix.lower() == ".edf"])
    return {stem: files for stem, files in found.items() if len(signals.get(stem, ())) == 1}


def _by_owner(files: list[Path]) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for file in files:
        found.setdefault(_ENDING.sub("", folded(file.stem)), []).append(file)
    return found


def _events(path: Path) -> tuple[Event, ...]:
    # Decoded here, since files in a Windows code page declare UTF-8 or nothing.
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", read_text(path))
    if "<!ENTITY" in text:
        raise InputError(f"{path}: declares XML entities, as no scoring does. Export it again.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not whole XML ({error}). Export the scoring again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return (*_scored_events(path, root), *_listed_stages(path, root))


def _scored_events(path: Path, root: ElementTree.Element) -> Iterator[Event]:
    for event in root.iter("ScoredEvent"):
        # The NSRR writes "its own name|the laboratory's", and for a stage its code.
        text = event.findtext("EventConcept") or event.findtext("Name") or ""
        name, _, code = map(str.strip, text.partition("|"))
        if not name:
            raise InputError(f"{path}: a ScoredEvent has no name. Export the scoring again.")
        if name != _NOT_AN_EVENT:
            is_stage = (event.findtext("EventType") or "Stages").strip().startswith("Stages")
            label = _STAGES.get(code, name) if is_stage else name
            yield Event(
                _seconds(path, event, "Start"), _seconds(path, event, "Duration", "0"), label
            )


def _listed_stages(path: Path, root: ElementTree.Element) -> Iterator[Event]:
    """One for each run of epochs, as in the NSRR's form."""
    codes = [(stage.text or "").strip() for stage in root.iterfind(".//SleepStages/SleepStage")]
    length_s, first = _seconds(path, root, "EpochLength", "30"), 0
    for label, run in groupby(_STAGES.get(code, "Unscored") for code in codes):
        count = len(list(run))
        yield Event(first * length_s, count * length_s, label)
        first += count


def _seconds(path: Path, parent: ElementTree.Element, tag: str, default: str = "") -> float:
    text = (parent.findtext(tag) or "").strip() or default
    if not re.fullmatch(r"\d{1,9}([.,]\d*)?([eE]-?\d)?", text):
        raise InputError(f'{path}: <{tag}> "{text[:40]}" is not a time in seconds. Correct it.')
    return float(text.replace(",", "."))
