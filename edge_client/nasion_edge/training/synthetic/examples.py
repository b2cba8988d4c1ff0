"""The synthetic waveforms as labelled windows, through a study's own filters and features."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from nasion_edge.features.inputs import InputStage
from nasion_edge.signal.band_pass import BandPass
from nasion_edge.signal.montage import LONGITUDINAL, layout_positions
from nasion_edge.signal.windows import WindowBatch
from nasion_edge.training.dataset import LabelledRecording
from nasion_edge.training.feature_cache import FeatureFiles
from nasion_edge.training.synthetic.waveforms import Waveforms
from nasion_models.examples import Examples
from nasion_protos.base.arrays import Floats, Tensors
from nasion_protos.base.files import write_whole
from nasion_protos.study.plan import POSITIONS
from nasion_protos.study.schema import Study

VERSION = 2
"""Raise it when the examples change, so that cached ones are not reused."""

_EXCERPTS, _WITH_TONE, _AT_ONCE = 1024, 64, 32
_DURATION_S = 80
_UNCLEAR_S = 3  # at the start of a seizure

_in_use: WeakValueDictionary[tuple[str, int, int], Examples] = WeakValueDictionary()


def synthetic_for(study: Study, recordings: Sequence[LabelledRecording]) -> Examples | None:
    """If the study asks for them. They are cached beside these recordings' features."""
    if not (study.training.synthetic and recordings):
        return None
    return _examples(study, recordings[0].features.stem.parent)


def _examples(study: Study, cache: Path) -> Examples:
    """The same for every site and seed. Each excerpt counts as a subject."""
    assert study.events and study.background is not None
    file = FeatureFiles(cache, study).of((), f"synthetic {VERSION}").stem.with_suffix(".synthetic")
    key = file.name, study.classes.index(study.events.label), study.background
    if (examples := _in_use.get(key)) is None:
        windows = _stored(study, file)
        excerpts = windows["excerpts"].astype(np.int64)
        labels = np.where(windows["is_seizure"], *key[1:])
        places = layout_positions(LONGITUDINAL)[excerpts % len(LONGITUDINAL), None]
        inputs = {"channels": windows["values"].astype(np.float32)[:, None], POSITIONS: places}
        examples = _in_use[key] = Examples(inputs, labels, excerpts, np.zeros(len(labels), bool))
    return examples


def synthetic_windows(study: Study, excerpts: int = _EXCERPTS) -> Tensors:
    """Every other excerpt has a seizure, and the rest an artefact. Those with a tone follow."""
    rng = np.random.default_rng(1)
    groups = [_group(study, first, rng) for first in range(0, excerpts, _AT_ONCE)]
    with_tone = range(excerpts, excerpts + _WITH_TONE, _AT_ONCE)
    groups += [_group(study, first, rng, interference=True) for first in with_tone]
    return {name: np.concatenate([each[name] for each in groups]) for name in groups[0]}


def _stored(study: Study, file: Path) -> Tensors:
    with suppress(OSError, SafetensorError):
        return load(file.read_bytes())
    windows = synthetic_windows(study)
    with suppress(OSError):
        write_whole(file, save(windows), private=True)
    return windows


def _group(
    study: Study, first: int, rng: np.random.Generator, *, interference: bool = False
) -> Tensors:
    """Excerpts side by side, as the channels of one recording."""
    signal = study.signal
    draw = Waveforms(_DURATION_S + signal.window_s, signal.rate_hz, rng)
    is_seizure = (np.arange(_AT_ONCE) % 2 == 0) & (not interference)
    artefact = draw.interference if interference else draw.artefact
    starts_s = rng.uniform(28, 36, _AT_ONCE)
    ends_s = starts_s + [draw.between(10, 44) for _ in starts_s]
    events = [
        (draw.seizure if seizes else artefact)(start_s, end_s)
        for seizes, start_s, end_s in zip(is_seizure, starts_s, ends_s, strict=True)
    ]
    background = _filtered([draw.background() for _ in events], study)
    span = background / background.std(axis=1, keepdims=True) + _filtered(events, study)
    span *= [[draw.between(6, 60)] for _ in events]

    count = math.floor(_DURATION_S / signal.step_s) + 1
    span = span[:, : (count - 1) * signal.step_samples + signal.window_samples].astype(np.float32)
    onsets_s = np.arange(count) * signal.step_s
    batch = WindowBatch(signal, span, np.ones(_AT_ONCE, bool), onsets_s, np.zeros(count, np.int64))
    values = InputStage(study, LONGITUDINAL[:1] * _AT_ONCE).push(batch)["channels"]

    centres_s = onsets_s[:, None] + signal.window_s / 2
    ictal = is_seizure & (centres_s >= starts_s + _UNCLEAR_S) & (centres_s < ends_s)
    before = is_seizure & (centres_s >= starts_s - 10) & (centres_s < starts_s)
    disturbed = ~is_seizure & (centres_s >= starts_s) & (centres_s < ends_s + 7)
    kept = ictal | before | disturbed
    return {
        "values": values[kept].astype(np.float16),
        "is_seizure": ictal[kept],
        "excerpts": first + np.nonzero(kept)[1],
    }


def _filtered(rows: list[Floats], study: Study) -> Floats:
    return BandPass(study.signal.band_hz, study.signal.rate_hz, len(rows)).push(np.array(rows))
