from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from nasion_edge.signal.resample import Resampler

RATES_HZ = [100, 125, 128, 160, 173.61, 250, 256, 500, 512, 2048]
LAG_SAMPLES = 10


def tones(rate_hz, hertz, *, delay_s=0.0):
    """One row of 8 s for each frequency."""
    times_s = np.arange(round(8 * rate_hz)) / rate_hz - delay_s
    return np.sin(2 * np.pi * np.outer(hertz, times_s))


@pytest.mark.parametrize("rate_hz", [128, 160, 200, 250, 256, 500, 2048])
def test_it_equals_scipy_ten_samples_later(rate_hz):
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(3, 50)) / 7 @ tones(rate_hz, rng.uniform(0.5, 45, 50))
    ratio = Fraction(128, rate_hz)
    expected = resample_poly(samples, *ratio.as_integer_ratio(), axis=1, window=("kaiser", 8))
    found = Resampler(rate_hz, 128, 3).push(samples)
    assert found.shape == expected.shape
    np.testing.assert_allclose(
        found[:, 30:], expected[:, 30 - LAG_SAMPLES : -LAG_SAMPLES], atol=5e-3
    )


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_tones_in_the_band_keep_their_size_and_phase(rate_hz):
    hertz = [0.5, 10, 30]
    found = Resampler(rate_hz, 128, 3).push(tones(rate_hz, hertz))
    expected = tones(128, hertz, delay_s=LAG_SAMPLES / min(rate_hz, 128))
    np.testing.assert_allclose(found[:, 40:1000], expected[:, 40:1000], atol=2e-3)


@pytest.mark.parametrize("rate_hz", [250, 256, 500, 2048])
def test_tones_that_would_fold_into_the_band_lose_55_db(rate_hz):
    found = Resampler(rate_hz, 128, 3).push(tones(rate_hz, [80, 100, 120]))
    assert np.abs(found[:, 40:]).max() < 10 ** (-55 / 20)


@given(st.sampled_from(RATES_HZ), st.lists(st.integers(0, 1500), max_size=12).map(sorted))
def test_chunks_change_nothing_and_each_output_comes_as_early_as_promised(rate_hz, cuts):
    samples = np.random.default_rng(0).normal(size=(2, 1500))
    resampler, parts = Resampler(rate_hz, 128, 2), []
    for chunk, received in zip(np.split(samples, cuts, axis=1), [*cuts, 1500], strict=True):
        parts.append(resampler.push(chunk))
        produced = sum(part.shape[1] for part in parts)
        assert resampler.inputs_needed(produced) <= received < resampler.inputs_needed(produced + 1)
    whole = Resampler(rate_hz, 128, 2).push(samples)
    np.testing.assert_allclose(np.hstack(parts), whole, atol=1e-12)
