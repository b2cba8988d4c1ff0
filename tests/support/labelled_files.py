"""Small recordings for tests of labels, and the ways in which people save text."""

import codecs
from datetime import datetime

import edfio
import numpy as np

from nasion_edge.recordings.archive.folder import scan_folder

EVENING = datetime(2024, 3, 1, 23, 58, 0)

SAVED_AS = {
    "utf-8": str.encode,
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-16 big-endian without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": lambda text: text.replace("\n", "\r").encode(),
}


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def write_eeg(
    path, duration_s=300, *, began=EVENING, events=(), labels=("C3", "Cz", "C4"), rate_hz=32
):
    """Noise. With no labels, a file of annotations only."""
    noise = np.random.default_rng(0).normal(0, 20, (len(labels), rate_hz * duration_s))
    signals = [
        edfio.EdfSignal(row, rate_hz, label=label, physical_dimension="uV")
        for label, row in zip(labels, noise, strict=True)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(
        signals,
        recording=edfio.Recording(startdate=began.date()),
        starttime=began.time(),
        annotations=[edfio.EdfAnnotation(*event) for event in events],
    ).write(path)
    return path


def triples(events):
    return [(round(e.onset_s, 6), round(e.duration_s, 6), e.label) for e in events]


def scanned(folder, *options):
    """For each recording's path below the folder, its events, or why it was skipped."""
    archive = scan_folder(folder, *options)
    found = {entry.recording.path: triples(entry.recording.events) for entry in archive.entries}
    found |= {each.path: each.reason for each in archive.skipped}
    return {path.relative_to(folder).as_posix(): result for path, result in found.items()}
