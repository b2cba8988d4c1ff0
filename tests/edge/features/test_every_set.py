"""What holds for all feature sets. `tangent` needs fixed channels, so some tests leave it out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nasion.demo.synthetic import synthesize
from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.features.arithmetic import covariance, spectra
from nasion_edge.features.inputs import InputStage
from nasion_edge.features.sets import FEATURE_SETS
from nasion_edge.pipeline import Pipeline
from nasion_protos.base.errors import InputError
from nasion_protos.study.plan import CHANNEL_AXES
from tests.support.feature_batches import batch_of, compute, study_with

SETS = [name for name in FEATURE_SETS if name != "tangent"]
LAYOUT = ("Fp1", "Fp2", "T7", "C3", "C4", "T8", "O1", "O2")
SAMPLES = synthesize(LAYOUT, 128, 14, seed=0)
DEGENERATE = {
    "one flat": SAMPLES * (np.arange(8) != 3)[:, None],
    "all flat": 0 * SAMPLES,
    "constant": 0 * SAMPLES + 33.3,
    "duplicate": SAMPLES[[0, 0, 2, 3, 3, 5, 6, 7]],
    "average reference": SAMPLES - SAMPLES.mean(axis=0),
    "flat for a while": SAMPLES * (np.arange(SAMPLES.shape[1]) > 800),
}


@pytest.mark.parametrize("name", FEATURE_SETS)
def test_flat_duplicate_and_average_referenced_channels_give_finite_or_masked_values(name):
    for settings in [{}, {"shrinkage": 0, "scale": "window"}]:
        study = study_with(channels=LAYOUT, features=settings)
        healthy = compute(name, study, LAYOUT, SAMPLES)
        for fault, samples in DEGENERATE.items():
            values = compute(name, study, LAYOUT, samples)
            assert values.dtype == np.float32
            assert not np.isinf(values).any(), fault
            newly_masked = np.isnan(values) & ~np.isnan(healthy)
            assert newly_masked.mean() <= (1 / 14 if name == "stream-b" else 0), fault


@pytest.mark.parametrize("name", SETS)
def test_absent_channels_touch_no_other_value(name):
    present = np.array([1, 0, 1, 1, 1, 1, 0, 0], bool)
    found = compute(name, study_with(), LAYOUT, SAMPLES, present)
    for axis in range(CHANNEL_AXES[FEATURE_SETS[name].axis]):
        found = found.compress(present, axis=1 + axis)
    without = compute(name, study_with(), np.array(LAYOUT)[present].tolist(), SAMPLES[present])
    assert_allclose(found, without, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("present", [[0] * 8, [0, 0, 0, 1, 0, 0, 0, 0]], ids=["none", "one"])
def test_one_channel_or_none_gives_finite_or_masked_values(present):
    study = study_with(features={"sets": SETS})
    inputs = InputStage(study, LAYOUT).push(batch_of(study, SAMPLES, present))
    for axis in ("channels", "pairs", "vector"):
        assert not np.isinf(inputs[axis]).any()
        assert np.isfinite(inputs[axis]).any() == any(present)


@pytest.mark.parametrize("step_s", [1, 0.5, 4])
def test_features_are_causal_and_ignore_how_samples_are_cut_into_chunks(step_s):
    study = study_with(step_s=step_s, features={"sets": SETS, "baseline": "none"})
    samples = synthesize(LAYOUT, 256, 24, seed=1)
    samples[2, 2200:2300] = np.nan  # so that the channels present change, twice

    def run(chunks):
        pipeline = Pipeline(study, identify_channels(LAYOUT), 256, InputStage(study, LAYOUT))
        parts = [part.inputs for chunk in chunks for part in pipeline.push(chunk)]
        return {axis: np.concatenate([part[axis] for part in parts]) for axis in parts[0]}

    # Chunks shorter than a step complete one window each, before any later sample is seen.
    whole, in_pieces = run([samples]), run(np.array_split(samples, 61, axis=1))
    assert np.isnan(whole["channels"]).any()
    for axis, values in whole.items():
        assert_allclose(in_pieces[axis], values, rtol=1e-4, atol=1e-4, err_msg=axis)


def test_all_sets_together_transform_and_multiply_each_stretch_of_samples_once(monkeypatch):
    seen = {"magnitudes": [], "products": []}

    def spy_on(module, name):
        real = getattr(module, name)

        def spy(samples, **options):
            seen[name].append(samples.shape)
            return real(samples, **options)

        monkeypatch.setattr(module, name, spy)

    spy_on(spectra, "magnitudes")
    spy_on(covariance, "products")
    study = study_with(features={"sets": SETS})
    InputStage(study, LAYOUT).push(batch_of(study, SAMPLES))
    # 14 s hold 11 windows, with 13 distinct segments of 2 s and 14 blocks of 1 s between them.
    assert seen == {"magnitudes": [(13, 8, 256)], "products": [(14, 8, 128), (11, 8, 4)]}


@pytest.mark.parametrize(
    ("name", "settings", "reason"),
    [
        ("stream-b", {"window_s": 1}, "Set signal.window_s to 2 or more"),
        ("time-frequency", {"window_s": 2}, "Set signal.window_s to 3 or more"),
        ("frequency", {"window_s": 0.25}, "too short to measure the delta band"),
        ("differential-entropy", {"rate_hz": 256, "band_hz": (60, 90)}, "between 1 and 50 Hz"),
        ("spearman-adjacency", {"band_hz": (10, 10.5)}, "fewer than three in the pass band"),
        ("stream-a", {"features": {"regions": {"left": ()}}}, '"left" has no electrode'),
    ],
)
def test_a_study_that_cannot_work_is_refused_with_the_reason(name, settings, reason):
    with pytest.raises(InputError, match=reason):
        FEATURE_SETS[name].columns(study_with(**settings))
