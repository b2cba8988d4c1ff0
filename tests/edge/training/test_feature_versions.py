"""Cached features are reused while their version stands, so their values must stand with it."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.features.inputs import InputStage
from nasion_edge.features.sets import FEATURE_SETS
from nasion_edge.pipeline import SIGNAL_PATH_VERSION, Pipeline, usable_layout
from tests.support.feature_batches import compute, study_with

FILE = Path(__file__).with_name("feature_versions.json")
LAYOUT = ("Fp1", "Fp2", "F7", "T7", "C3", "C4", "T8", "O1", "O2")
PATHS = {
    "derive": {"features": {"context_s": [8]}},
    "native": {"montage": "native", "features": {"baseline": "subject"}},
    "interpolate": {"montage": "interpolate", "channels": ["Cz", "P3", "C4"]},
}


def eeg(rate_hz, seconds):
    """From a generator whose numbers numpy promises to keep."""
    noise = np.random.RandomState(0).normal(size=(len(LAYOUT), rate_hz * seconds))
    time_s = np.arange(noise.shape[1]) / rate_hz
    burst = 40 * np.sin(2 * np.pi * 4 * time_s) * (time_s > 0.7 * seconds)
    return (
        lfilter([6], [1, -0.9], noise + noise[0] / 2)
        + np.linspace(0, 2, len(LAYOUT))[:, None] * burst
    )


def check(name, version, values):
    """Three random projections show a change in any value, and ignore a processor's rounding."""
    flat = np.arcsinh(np.nan_to_num(values, nan=-1.0).ravel())
    weights = np.random.RandomState(1).normal(size=(3, len(flat))) / np.sqrt(len(flat))
    found = [version, *(weights @ flat).round(5).tolist()]
    known = json.loads(FILE.read_text()).get(name, [None])
    assert known[0] == version, f'Put this line in {FILE.name}: "{name}": {found},'
    assert found[1:] == pytest.approx(known[1:], abs=5e-4), (
        f"{name} has changed. Raise its version."
    )


@pytest.mark.parametrize("name", FEATURE_SETS)
def test_a_feature_set_gives_the_values_of_its_version(name):
    values = compute(name, study_with(channels=LAYOUT), LAYOUT, eeg(128, 45))
    check(name, FEATURE_SETS[name].version, values)


@pytest.mark.parametrize("name", PATHS)
def test_the_signal_path_gives_the_values_of_its_version(name):
    settings = PATHS[name] | {"features": PATHS[name].get("features", {}) | {"sets": ["temporal"]}}
    study, channels = study_with(**settings), identify_channels(LAYOUT)
    stage = InputStage(study, usable_layout(study, channels, 200, ""))
    samples = eeg(200, 60)
    samples[3, 2000:4000] = 0
    parts = Pipeline(study, channels, 200, stage).push(samples)
    values = np.concatenate([part.inputs["channels"] for part in parts])
    check(f"signal path, {name}", [SIGNAL_PATH_VERSION, FEATURE_SETS["temporal"].version], values)
