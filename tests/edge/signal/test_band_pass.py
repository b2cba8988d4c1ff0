import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

from nasion_edge.features.context import FadingMean
from nasion_edge.signal.band_pass import BandPass


@pytest.mark.parametrize(
    ("band_hz", "rate_hz"),
    [((0.5, 30), 128), ((8, 26), 100), ((0.05, 819), 2048), ((0.05, 1), 2048), ((10, 10.1), 512)],
)
def test_it_agrees_with_scipy_however_the_samples_are_cut(band_hz, rate_hz):
    rng = np.random.default_rng(rate_hz)
    samples = rng.normal(0, 50, (3, 200_000)) + np.c_[[0, 1e3, -1e5]]
    expected = sosfilt(butter(4, band_hz, "bandpass", fs=rate_hz, output="sos"), samples)
    cuts = np.sort([0, 1, 65, 65, *rng.integers(3000, size=60), *rng.integers(200_000, size=20)])
    band_pass = BandPass(band_hz, rate_hz, 3)
    found = np.hstack([*map(band_pass.push, np.split(samples, cuts, axis=1))])
    assert (abs(found - expected).max(axis=1) < 1e-6 * abs(expected).max(axis=1)).all()


def test_the_fading_mean_agrees_with_scipy():
    values, kept = np.random.default_rng(0).normal(size=(50, 2, 3)), np.exp(-1 / 4)
    found = np.concatenate([*map(FadingMean(4, 1).push, np.split(values, [1, 20]))])
    np.testing.assert_allclose(found, lfilter([1 - kept], [1, -kept], values, axis=0), atol=1e-6)
