"""The per-channel sets against scipy and their definitions, on real EEG."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal as dsp
from scipy import stats

from tests.support.feature_batches import by_column, filtered_eeg, study_with, windows_of

BANDS_HZ = {
    "delta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 14),
    "beta": (14, 31),
    "gamma": (31, 50),
}
# Shared blocks, none, gaps between windows, a step too odd to share, and an odd window.
WINDOWS_AND_STEPS_S = [(4, 1), (4, 4), (3, 4), (3, 0.5), (4, 33 / 128), (4.75, 1.5)]


@pytest.fixture(params=WINDOWS_AND_STEPS_S, ids=str)
def case(request, real_data):
    """A function from a set's name to its columns, and the windows that it saw."""
    layout, samples = filtered_eeg(min((real_data / "workload" / "clinic-19").rglob("*.edf")))
    study = study_with(window_s=request.param[0], step_s=request.param[1])
    return lambda name: by_column(name, study, layout, samples), windows_of(study, samples)


def spectrum_of(windows):
    return dsp.welch(windows, 128, "hann", 256, detrend=False)


def in_pass_band(windows):
    hertz, density = spectrum_of(windows)
    inside = (hertz >= 0.5) & (hertz <= 45)
    return hertz[inside], density[..., inside]


def power_in(band, hertz, density):
    low, high = BANDS_HZ[band]
    return density[..., (hertz >= low) & (hertz < high)].sum(axis=-1) * 0.5


def assert_all_columns(found, expected):
    assert list(found) == list(expected)
    for name in found:
        assert_allclose(found[name], expected[name], rtol=1e-4, atol=1e-4, err_msg=name)


def test_temporal_features_agree_with_scipy_and_hjorths_definitions(case):
    features, windows = case
    sd, changes_sd, bends_sd = (np.diff(windows, order).std(axis=-1) for order in range(3))
    expected = {
        "mean": windows.mean(axis=-1),
        "log_variance": np.log(windows.var(axis=-1)),
        "skewness": stats.skew(windows, axis=-1),
        "log_kurtosis": np.log(stats.kurtosis(windows, axis=-1, fisher=False)),
        "log_peak_to_peak": np.log(np.ptp(windows, axis=-1)),
        "peak_latency_s": np.abs(dsp.detrend(windows, type="constant")).argmax(axis=-1) / 128,
        "log_line_length": np.log(np.abs(np.diff(windows)).mean(axis=-1)),
        "log_mobility": np.log(changes_sd / sd),
        "log_complexity": np.log(bends_sd / changes_sd / (changes_sd / sd)),
    }
    assert_all_columns(features("temporal"), expected)


def test_frequency_features_agree_with_scipys_welch_spectrum(case):
    features, windows = case
    hertz, density = in_pass_band(windows)
    reached = density.cumsum(axis=-1) / density.sum(axis=-1, keepdims=True)
    expected = {f"log_power_{b}": np.log(power_in(b, *spectrum_of(windows))) for b in BANDS_HZ}
    expected |= {
        "log_peak_density": np.log(density.max(axis=-1)),
        "peak_hz": hertz[density.argmax(axis=-1)],
        "centroid_hz": density @ hertz / density.sum(axis=-1),
        "edge_hz": hertz[(reached < 0.95).sum(axis=-1)],
    }
    assert_all_columns(features("frequency"), expected)


def test_channel_set_agrees_with_scipy(case):
    features, windows = case
    changes, density = np.diff(windows), in_pass_band(windows)[1]
    expected = {f"log_power_{b}": np.log(power_in(b, *spectrum_of(windows))) for b in BANDS_HZ}
    expected |= {
        "log_line_length": np.log(np.abs(changes).mean(axis=-1)),
        "spectral_entropy": stats.entropy(density, base=density.shape[-1], axis=-1),
        "log_mobility": np.log(changes.std(axis=-1) / windows.std(axis=-1)),
        "log_kurtosis": np.log(stats.kurtosis(windows, axis=-1, fisher=False)),
    }
    assert_all_columns(features("channel-set"), expected)


def test_rhythm_follows_its_definition(case):
    features, windows = case
    hertz, density = spectrum_of(windows)
    levelled = (density * hertz)[..., (hertz >= 2) & (hertz <= 20)]
    eighths = np.array(np.split(windows, 8, axis=-1))
    expected = {
        "log_peakiness": np.log(levelled.max(axis=-1) / levelled.mean(axis=-1)),
        "least_log_variance": np.log(eighths.var(axis=-1).min(axis=0)),
        "least_log_line_length": np.log(np.abs(np.diff(eighths)).mean(axis=-1).min(axis=0)),
        "log_variance_sd": np.log(eighths.var(axis=-1)).std(axis=0),
    }
    assert_all_columns(features("rhythm"), expected)


def test_time_frequency_features_agree_with_scipys_spectrogram(case):
    features, windows = case
    hertz, _, density = dsp.spectrogram(windows, 128, "hann", 256, 128, detrend=False)
    courses = {b: np.log(power_in(b, hertz, density.swapaxes(-1, -2))) for b in BANDS_HZ}
    expected = {f"log_power_change_{b}": c[..., -1] - c[..., 0] for b, c in courses.items()}
    expected |= {f"log_power_sd_{b}": course.std(axis=-1) for b, course in courses.items()}
    assert_all_columns(features("time-frequency"), expected)


def test_entropies_agree_with_scipys(case):
    features, windows = case
    found, density = features("entropy"), in_pass_band(windows)[1]
    counts = np.apply_along_axis(lambda row: np.histogram(row, 16)[0], -1, windows)
    differences = np.abs(found["shannon"] - stats.entropy(counts, axis=-1))
    # In float32, a sample that lies on the edge of a bin can fall to its other side.
    assert np.mean(differences < 1e-5) > 0.99
    assert differences.max() < 0.01
    spectral = stats.entropy(density, base=density.shape[-1], axis=-1)
    assert_allclose(found["spectral"], spectral, atol=1e-5)


def test_differential_entropy_is_that_of_a_gaussian_with_the_bands_power(case):
    features, windows = case
    sds = {band: np.sqrt(power_in(band, *spectrum_of(windows))) for band in BANDS_HZ}
    expected = {band: stats.norm(scale=sd).entropy() for band, sd in sds.items()}
    assert_all_columns(features("differential-entropy"), expected)


def test_a_sine_has_its_known_power_frequency_and_shape():
    sine = 20 * np.sin(2 * np.pi * 10 * np.arange(1024) / 128)[None]
    study = study_with()
    found = by_column("frequency", study, ["Cz"], sine) | by_column("temporal", study, ["Cz"], sine)
    assert_allclose(np.exp(found["log_power_alpha"]), 200, rtol=1e-4)
    assert_allclose(np.exp(found["log_variance"]), 200, rtol=1e-4)
    assert_allclose([found["peak_hz"], found["centroid_hz"]], 10, rtol=1e-4)
    assert_allclose(np.exp(found["log_kurtosis"]), 1.5, rtol=1e-4)
    assert_allclose(np.exp(found["log_mobility"]), 2 * np.sin(np.pi * 10 / 128), rtol=5e-3)
    assert_allclose(np.exp(found["log_complexity"]), 1, rtol=5e-3)


def test_an_offset_changes_no_temporal_feature_but_the_mean():
    samples = np.random.default_rng(0).integers(-400, 400, (2, 1024)) / 8
    plain, raised = (
        by_column("temporal", study_with(), ["C3", "C4"], samples + offset) for offset in (0, 5000)
    )
    assert_allclose(raised.pop("mean") - plain.pop("mean"), 5000)
    assert_all_columns(raised, plain)


def test_bands_outside_the_pass_band_are_left_out():
    samples = np.random.default_rng(0).normal(size=(1, 512))
    found = by_column("differential-entropy", study_with(band_hz=(8, 26)), ["Cz"], samples)
    assert list(found) == ["alpha", "beta"]
