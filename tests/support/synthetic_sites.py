"""EDF+ files and whole site folders of synthetic EEG."""

from pathlib import Path

import edfio
import numpy as np

from nasion.demo.synthetic import synthesize


def write_edf(path, labels, rate_hz, samples, events=()):
    """`samples` are (channels, samples) in µV; `events` are (onset, duration, text)."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    signals = [
        edfio.EdfSignal(np.asarray(row, float), rate_hz, label=label, physical_dimension="uV")
        for label, row in zip(labels, samples, strict=True)
    ]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*event) for event in events]).write(path)
    return path


def write_site(folder, labels, rate_hz, *, subjects, seed, duration_s=90) -> Path:
    """A subfolder per subject, holding one recording with one seizure in its second half.

    `subjects` is a count, or the subjects' names.
    """
    names = [f"s{n + 1:02}" for n in range(subjects)] if isinstance(subjects, int) else subjects
    rng = np.random.default_rng(seed)
    for name in names:
        seizure = round(duration_s * rng.uniform(0.5, 0.6)), round(duration_s * 0.3)
        person = int(rng.integers(2**32))
        samples = synthesize(labels, rate_hz, duration_s, seizures=[seizure], seed=person)
        path = Path(folder, name, f"{name}.edf")
        write_edf(path, labels, rate_hz, samples, [(*seizure, "seizure")])
    return Path(folder)


def write_event_free_site(folder, labels, rate_hz, *, subjects, seed, duration_s=90) -> Path:
    """A subfolder per subject, and a labels.csv that says "none" for each recording."""
    names = [f"s{n + 1:02}/quiet.edf" for n in range(subjects)]
    for name, person in zip(
        names, np.random.default_rng(seed).integers(2**32, size=subjects), strict=True
    ):
        samples = synthesize(labels, rate_hz, duration_s, seed=int(person))
        write_edf(Path(folder, name), labels, rate_hz, samples)
    rows = "".join(f"{name},,,none\n" for name in names)
    Path(folder, "labels.csv").write_text(f"file,start,end,label\n{rows}")
    return Path(folder)
