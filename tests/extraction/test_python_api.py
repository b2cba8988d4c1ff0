"""What `import nasion` offers, on synthetic EEG."""

import pickle
import subprocess
import sys

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nasion import EpochFeatures, InputError, extract_features
from nasion.demo.synthetic import synthesize
from nasion.simulation.studies import load_study
from nasion_edge.features.inputs import columns_of
from nasion_edge.features.sets import FEATURE_SETS
from tests.support.synthetic_sites import write_edf

CHANNELS = ["O2", "EEG T3", "C3", "F4"]  # out of order, and one by its old name
SAMPLES = synthesize(["O2", "T7", "C3", "F4"], 256, 20, seed=0).astype(float)
EPOCHS = SAMPLES.reshape(4, 5, 1024).swapaxes(0, 1)
DESCRIBED = {"rate_hz": 256, "channels": CHANNELS}


def raw_of(samples_uv, channels=CHANNELS, kinds="eeg"):
    return mne.io.RawArray(samples_uv / 1e6, mne.create_info(channels, 256, kinds), verbose=False)


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name in found:
        assert_allclose(found[name], expected[name], rtol=1e-4, atol=1e-4, err_msg=name)


def named(transformer, epochs):
    values = transformer.fit_transform(epochs)
    return dict(zip(transformer.get_feature_names_out(), values.T, strict=True))


def test_importing_loads_nothing_heavy_and_features_never_load_torch():
    script = """if True:
        import sys, nasion, nasion.cli
        assert not {"scipy", "sklearn", "mne"} & set(sys.modules)
        assert not hasattr(nasion, "other")
        assert all(getattr(nasion, name) for name in dir(nasion))
        import numpy as np
        samples = np.random.default_rng(0).normal(0, 20, (1, 512))
        nasion.extract_features(samples, rate_hz=128, channels=["Cz"])
        assert not {"torch", "onnxruntime"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_path_a_raw_and_an_array_give_the_same_features(tmp_path):
    path = write_edf(tmp_path / "a.edf", CHANNELS, 256, SAMPLES)
    raw, expected = mne.io.read_raw_edf(path, verbose="error"), extract_features(str(path))
    assert len(expected) == 2 + 4 * (9 + 9 + 2)
    assert_array_equal(expected["onset"], np.arange(17))
    assert_array_equal(expected["duration"], 4)
    assert_same(extract_features(raw), expected)
    assert_same(extract_features(raw.get_data(), **DESCRIBED, unit="V"), expected)
    assert_same(extract_features(raw.get_data() * 1e6, **DESCRIBED), expected)


def test_each_column_belongs_to_the_channel_that_it_names():
    sine = np.sin(2 * np.pi * 10 * np.arange(2560) / 256)
    samples = np.outer([10, -20, 30, 40], sine)
    given, settings = samples.copy(), {"features": {"shrinkage": np.float32(0)}}
    found = extract_features(samples, "frequency covariance", **DESCRIBED, settings=settings)
    assert_allclose(np.exp(found["frequency/log_power_alpha@T7"][-1]), 200, rtol=0.01)
    assert_allclose(found["covariance/shrunk@O2:O2"][-1], 50, rtol=0.01)
    assert_allclose(found["covariance/shrunk@F4:T7"][-1], -400, rtol=0.01)
    assert "covariance/correlation@O2:O2" not in found
    assert_array_equal(samples, given)


def test_a_raws_bad_and_other_channels_are_left_out_and_no_window_spans_a_join():
    parts = np.split(SAMPLES, [2560], axis=1)
    raw = mne.concatenate_raws([raw_of(part, kinds=["eeg"] * 3 + ["eog"]) for part in parts])
    raw.info["bads"] = ["O2"]
    found = extract_features(raw, "entropy")
    assert {name.partition("@")[2] for name in found} == {"", "T7", "C3"}
    assert_array_equal(found["onset"], [*range(7), *range(10, 17)])


def test_missing_samples_mask_their_own_channel_for_a_while():
    samples = np.ma.array(SAMPLES)
    samples[2, 2600] = np.ma.masked
    found = extract_features(samples, "entropy", **DESCRIBED)
    assert np.flatnonzero(np.isnan(found["entropy/spectral@C3"])).tolist() == [*range(7, 13)]
    assert np.isfinite(found["entropy/spectral@F4"]).all()


def test_a_study_gives_the_columns_that_its_network_gets():
    found = extract_features(SAMPLES, **DESCRIBED, study="seizure")
    features = dict.fromkeys(name.partition("@")[0] for name in found)
    assert tuple(features) == ("onset", "duration", *columns_of(load_study("seizure"))["channels"])


@pytest.mark.parametrize("name", [n for n, kind in FEATURE_SETS.items() if kind.axis != "samples"])
def test_every_set_gives_distinct_columns_with_values(name):
    settings = {"signal.channels": ["C3", "O2"]} if name == "tangent" else None
    found = extract_features(SAMPLES, name, **DESCRIBED, settings=settings)
    features = [values for column, values in found.items() if column.startswith(f"{name}/")]
    assert len(features) == len(found) - 2
    assert np.isfinite(features).any()


def test_volts_taken_for_microvolts_are_refused_with_the_unit_to_give(caplog):
    with pytest.raises(InputError, match="Check the signal and its unit"):
        extract_features(SAMPLES / 1e6, **DESCRIBED)
    assert 'give unit="V".' in caplog.text
    with pytest.raises(InputError, match='give unit="V"'):
        EpochFeatures(**DESCRIBED).fit(EPOCHS / 1e6)


@pytest.mark.parametrize(
    ("eeg", "changes", "reason"),
    [
        (SAMPLES.T, {}, r"shape \(5120, 4\), and 4 channels"),
        (EPOCHS, {}, r"with the shape \(channels, samples\)"),
        (SAMPLES[:, :0], {}, r"shape \(4, 0\)"),
        (SAMPLES[:, :100], {}, "as long as a window of 4 s"),
        (SAMPLES * 1j, {}, "holds complex128"),
        ([[1, 2], [3]], {}, "rows differ in length"),
        (None, {}, "NoneType holds object"),
        (SAMPLES, {"rate_hz": None}, "samples per second"),
        (SAMPLES, {"rate_hz": np.nan}, "samples per second"),
        (SAMPLES, {"rate_hz": 64}, "64 Hz is too slow"),
        (SAMPLES, {"channels": "C3C4"}, "name each channel"),
        (SAMPLES, {"channels": range(4)}, "name each channel"),
        (SAMPLES, {"channels": list("wxyz")}, "0 of 4 channels.*Name them by electrode"),
        (SAMPLES, {"unit": "Hz"}, "not a voltage"),
        (SAMPLES, {"sets": []}, "No feature set is named"),
        (SAMPLES, {"sets": 3}, '"3" is unknown'),
        (SAMPLES, {"settings": "signal.step_s=2"}, "must be a dictionary"),
        (SAMPLES, {"settings": {"signal.step_s": None}}, "should be a number"),
        (SAMPLES, {"study": "sezure"}, 'Did you mean "seizure"'),
        (raw_of(SAMPLES), {}, "Leave out rate_hz and channels"),
        ("night.edf", {}, "channels is for arrays"),
        ("night.edf", {"channels": None}, "night.edf: No such file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_extract_features_refuses_bad_input_with_the_reason(eeg, changes, reason):
    with pytest.raises(InputError, match=reason):
        extract_features(eeg, **DESCRIBED | changes)


def test_the_transformer_measures_epochs_as_they_are_under_the_functions_names():
    sets = ["temporal", "frequency", "covariance", "stream-b"]
    found = named(EpochFeatures(sets, **DESCRIBED), EPOCHS)
    assert ["onset", "duration", *found] == list(extract_features(SAMPLES, sets, **DESCRIBED))
    assert_allclose(found["temporal/log_variance@T7"], np.log(EPOCHS[:, 1].var(axis=1)), 1e-5)
    correlations = [np.corrcoef(epoch[[2, 0]])[0, 1] for epoch in EPOCHS]
    assert_allclose(found["covariance/correlation@C3:O2"], correlations, atol=1e-5)
    assert_same(named(EpochFeatures(sets, **DESCRIBED, unit="V"), EPOCHS / 1e6), found)


def test_the_transformer_applies_a_montage_and_leaves_out_what_is_not_eeg():
    settings = {"signal.montage": "derive", "signal.channels": ["C3-O2", "Fz-Cz"]}
    epochs = np.concatenate([np.full_like(EPOCHS[:, :1], np.nan), EPOCHS], axis=1)
    transformer = EpochFeatures(rate_hz=256, channels=["ECG", *CHANNELS], settings=settings)
    found = named(transformer, epochs)
    variances = (EPOCHS[:, 2] - EPOCHS[:, 0]).var(axis=1)
    assert_allclose(found["temporal/log_variance@C3-O2"], np.log(variances), 1e-5)
    assert np.isnan(found["temporal/log_variance@Fz-Cz"]).all()


def test_no_epoch_bears_on_another_whatever_their_length():
    epochs = SAMPLES[:, : 6 * 769].reshape(4, 6, 769).swapaxes(0, 1)
    sets = [
        n for n, kind in FEATURE_SETS.items() if kind.axis != "samples" and not kind.remembers()
    ]
    transformer = EpochFeatures(sets, **DESCRIBED).fit(epochs)
    one_by_one = np.vstack([transformer.transform(epoch[None]) for epoch in epochs[::-1]])
    assert_allclose(one_by_one[::-1], transformer.transform(epochs), rtol=1e-4, atol=1e-4)


def test_the_transformer_is_tuned_in_a_pipeline_and_survives_clone_and_pickle():
    epochs, labels = np.random.default_rng(0).normal(0, 10, (24, 4, 200)), np.arange(24) % 2
    epochs[labels == 1, 2] *= 2
    transformer = EpochFeatures(rate_hz=100, channels=CHANNELS)
    pipeline = make_pipeline(transformer, StandardScaler(), LogisticRegression())
    grid = {"epochfeatures__sets": ["mutual-information", "log-covariance"]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(epochs, labels)
    assert search.best_params_ == {"epochfeatures__sets": "log-covariance"}
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    assert_array_equal(best.predict(epochs), labels)
    assert best[:-1].get_feature_names_out()[best[-1].coef_.argmax()].endswith("@C3:C3")
    with pytest.raises(NotFittedError):
        clone(best[0]).transform(epochs)


@pytest.mark.parametrize(
    ("changes", "epochs", "reason"),
    [
        ({}, SAMPLES, r"\(epochs, channels, samples\)"),
        ({}, EPOCHS[:, :3], "4 channels are named"),
        ({}, EPOCHS[..., :512], "512 samples, and those that were fitted had 1024"),
        ({}, np.where(np.arange(5)[:, None, None] == 3, np.nan, EPOCHS), "Epoch 3 has a sample"),
        ({}, EPOCHS * 1e300, "Epoch 0 has a sample"),
        ({"rate_hz": 173.61}, EPOCHS, "resample the epochs"),
        ({"sets": "affine-distance"}, EPOCHS, "depends on earlier windows"),
        ({"settings": {"signal.window_s": 2}}, EPOCHS, "cannot be set for epochs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_transformer_refuses_bad_input_with_the_reason(changes, epochs, reason):
    with pytest.raises(InputError, match=reason):
        EpochFeatures(**DESCRIBED | changes).fit(EPOCHS).transform(epochs)
