import numpy as np
import pytest
from scipy import signal

from nasion.demo.synthetic import synthesize
from nasion_edge.recordings.reading import open_recording
from nasion_edge.review.trends import Trends, aeeg_gains
from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support.reviews import RATE_HZ, seizures_on
from tests.support.synthetic_sites import write_edf

LEFT = "Fp1-F7 F7-T7 T7-P7 P7-O1 Fp1-F3 F3-C3 C3-P3 P3-O1"


def trends_of(path, labels, rate_hz, samples):
    trends = Trends(open_recording(write_edf(path, labels, rate_hz, samples)))
    for _ in trends.compute():
        pass
    return trends


@pytest.fixture(scope="module")
def left_sided(tmp_path_factory):
    samples = seizures_on("left", 200, [(100, 60)])
    path = tmp_path_factory.mktemp("trends") / "left.edf"
    named = dict(zip(TEN_TWENTY, samples, strict=True))
    left = np.array([np.subtract(*map(named.get, pair.split("-"))) for pair in LEFT.split()])
    return trends_of(path, TEN_TWENTY, RATE_HZ, samples), left


def test_the_spectrogram_is_that_of_scipy(left_sided):
    trends, left = left_sided
    hertz, middles_s, power = signal.spectrogram(
        left[:, RATE_HZ // 4 :], RATE_HZ, "hann", 2 * RATE_HZ, round(1.5 * RATE_HZ)
    )
    edges_s, decibels = trends.spectrogram(0, 200, 1000)
    own = slice(2, 2 + len(middles_s))
    assert (edges_s[:-1] + 0.25)[own] == pytest.approx(middles_s + 0.25)
    expected = 10 * np.log10(power.mean(axis=0)[(hertz > 0) & (hertz <= 24)].T)
    np.testing.assert_allclose(decibels[own, 0], expected, atol=0.05)


def test_the_aeeg_agrees_with_a_filter_and_percentiles_in_the_time_domain(left_sided):
    trends, left = left_sided
    hertz = np.linspace(0, RATE_HZ / 2, 513)
    gain = hertz**0.6
    for order, edge_hz, kind in [(4, 2, "highpass"), (8, 15, "lowpass")]:
        gain *= abs(signal.freqs(*signal.butter(order, edge_hz, kind, analog=True), hertz)[1])
    taps = signal.firwin2(511, hertz, gain / np.interp(10, hertz, gain), fs=RATE_HZ)
    waves = signal.fftconvolve(left, taps[None], "same", axes=1)
    envelope = np.ptp(waves.reshape(8, -1, RATE_HZ // 2), axis=2).mean(axis=0)
    expected = np.percentile(envelope[40:360].reshape(-1, 40), [10, 90], axis=1, method="nearest")
    np.testing.assert_allclose(trends.margins(np.arange(20, 181, 20))[:, 0], expected.T, rtol=0.02)


def test_the_aeeg_of_a_10_hz_sine_is_its_height_and_slow_or_fast_waves_hardly_count(tmp_path):
    seconds = np.arange(60 * 250) / 250
    sines = [25 * np.sin(2 * np.pi * 10 * seconds), 25 * np.sin(2 * np.pi * 0.5 * seconds)]
    sines[1] += 25 * np.sin(2 * np.pi * 50 * seconds)
    trends = trends_of(tmp_path / "sines.edf", ["C3-P3", "C4-P4"], 250, sines)
    left, right = trends.margins(np.array([20, 40]))[0]
    assert left == pytest.approx([50, 50], rel=0.02)
    assert not (right > 0.1).any()
    low, high = aeeg_gains(np.array([4.0, 10.0]))
    assert 20 * np.log10(high / low) / np.log10(10 / 4) == pytest.approx(12, abs=0.2)


def test_a_seizure_in_the_left_hemisphere_shows_on_the_left_alone(tmp_path):
    quiet = synthesize(TEN_TWENTY, RATE_HZ, 120, seed=0)
    is_left = np.array([[name[-1] in "137"] for name in TEN_TWENTY])
    samples = np.where(
        is_left, synthesize(TEN_TWENTY, RATE_HZ, 120, seizures=[(60, 50)], seed=0), quiet
    )
    trends = trends_of(tmp_path / "left.edf", TEN_TWENTY, RATE_HZ, samples)
    assert [*trends.sides] == ["left", "right"]
    before, during = (trends.spectrogram(*span, 1)[1][0, :, 4:16] for span in [(0, 55), (70, 105)])
    left_db, right_db = (during - before).max(axis=1)
    assert (left_db > 10, right_db < 4) == (True, True)
    before, during = trends.margins(np.array([20, 65, 110]))[..., 1]
    left, right = during / before
    assert (left > 2, right < 1.3) == (True, True)


def test_a_flat_channel_is_left_out_and_a_midline_channel_has_no_side(tmp_path):
    noise = np.random.default_rng(0).normal(0, 20, 30 * 100)
    flat = np.append(np.zeros(len(noise) - 1), 1)
    alone = trends_of(tmp_path / "a.edf", ["Pz-Oz"], 100, [noise])
    beside = trends_of(tmp_path / "b.edf", ["C3-P3", "F7-T7"], 100, [noise, flat])
    assert ([*alone.sides], [*beside.sides]) == (["midline"], ["left"])
    np.testing.assert_allclose(beside.power[:50], alone.power[:50], rtol=1e-3)
