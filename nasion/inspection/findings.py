"""The findings that recordings, folders and streams have in common, as JSON values."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from nasion_edge.channels.channel import Channel
from nasion_edge.channels.channel_names import require_eeg
from nasion_edge.recordings.classes import label_windows, lengthless_labels, unmatched_labels
from nasion_edge.recordings.recording import Recording
from nasion_edge.signal.montage import coverage
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import folded
from nasion_protos.study.schema import Study

Findings = dict[str, Any]


def channel_findings(channels: Sequence[Channel], sd_uv: Sequence[float | None]) -> list[Findings]:
    return [
        {
            "label": channel.label,
            "electrode": channel.electrode,
            "reference": channel.reference,
            "used": channel.used,
            "sd_uv": sd if sd is not None and math.isfinite(sd) else None,
            "left_out": channel.left_out,
        }
        for channel, sd in zip(channels, sd_uv, strict=True)
    ]


def unusable_because(channels: Sequence[Channel], where: str) -> str | None:
    try:
        require_eeg(channels, where)
    except InputError as error:
        return str(error).removeprefix(f"{where}: ")
    return None


def unused_map_notes(channel_map: Mapping[str, str], channels: Iterable[Channel]) -> list[str]:
    """A mistyped label in a map would otherwise change nothing, without a word."""
    labels = {folded(channel.label) for channel in channels}
    unused = [f'"{label}"' for label in channel_map if folded(label) not in labels]
    if not unused:
        return []
    shown = ", ".join(unused[:4]) + " …" * (len(unused) > 4)
    return [
        f"The channel map names labels that are not here: {shown}. "
        "Write each as `nasion inspect FILE` shows it under channel."
    ]


def unfit_notes(study: Study, channels: Sequence[Channel], rate_hz: float) -> list[str]:
    """Why training would pass over EEG of these channels and this rate."""
    from nasion_edge.pipeline import usable_layout  # loads the filters, which only a study needs

    try:
        usable_layout(study, [c for c in channels if c.used], rate_hz, "Not usable in this study")
    except InputError as error:
        return [str(error)]
    return []


def coverage_findings(study: Study, channels: Sequence[Channel]) -> Findings:
    return {key: list(names) for key, names in asdict(coverage(study.signal, channels)).items()}


def class_findings(study: Study, recordings: Sequence[Recording]) -> Findings:
    """What training would make of the labels, before any window is dropped for its signal."""
    signal = study.signal
    windows = np.zeros(len(study.classes), dtype=np.int64)
    holders = np.zeros_like(windows)
    unmatched: Counter[str] = Counter()
    lengthless: Counter[str] = Counter()
    for recording in recordings:
        count = math.floor((recording.duration_s - signal.window_s) / signal.step_s + 1e-6) + 1
        classes = label_windows(recording.events, study, np.arange(count) * signal.step_s)
        found = np.bincount(classes[classes >= 0], minlength=len(windows))
        windows += found
        holders += found > 0
        unmatched += unmatched_labels(recording.events, study)
        lengthless += lengthless_labels(recording.events, study)
    # A cued window stands for its trial; other windows overlap, and each adds one step.
    cued = [signal.cue_s is not None and bool(texts) for texts in study.labels.values()]
    minutes = windows * np.where(cued, signal.window_s, signal.step_s) / 60
    return {
        "classes": {
            name: {
                "minutes": round(float(minutes[at]), 3),
                "windows": int(windows[at]),
                "recordings": int(holders[at]),
            }
            for at, name in enumerate(study.classes)
        },
        "unmatched": dict(unmatched.most_common()),
        "lengthless": dict(lengthless.most_common()),
    }
