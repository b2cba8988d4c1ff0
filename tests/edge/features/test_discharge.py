import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from nasion.demo.synthetic import synthesize
from nasion.simulation.studies import load_study
from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.features.arithmetic.periodicity import periodicity
from nasion_edge.features.inputs import InputStage, columns_of
from nasion_edge.pipeline import Pipeline, usable_layout

STUDY = load_study("seizure", overrides=["features.context_s=[]"])
NAMES = [name.removeprefix("discharge/") for name in columns_of(STUDY)["channels"]]
TIMES_S = np.arange(128 * 90) / 128
QUIET = synthesize(["C3-P3"], 128, 90, seed=0)


def features(samples, study=STUDY, chunk=10**6, labels=("C3-P3",)):
    channels = identify_channels(labels)
    stage = InputStage(study, usable_layout(study, channels, 128, ""))
    pipeline = Pipeline(study, channels, 128, stage)
    pieces = np.split(samples, range(chunk, samples.shape[1], chunk), axis=1)
    parts = [part for piece in pieces for part in pipeline.push(piece)]
    return np.concatenate([part.inputs["channels"] for part in parts]), parts


def late(samples):
    return dict(zip(NAMES, np.median(features(samples)[0][-15:, 0], axis=0), strict=True))


def test_periodicity_is_the_highest_autocorrelation_after_the_first_negative_one():
    noise = signal.sosfilt(signal.butter(8, 12, fs=128, output="sos"), QUIET[0])[512:1024]
    window = noise + 30 * np.sin(2 * np.pi * 4 * TIMES_S[:512])
    window = (window - window.mean()).astype(np.float32)
    products = signal.correlate(window, window)[511:][:129]
    after = np.argmax(products < 0)
    height, log_hz = periodicity(window[None], 128, (0, 32, 0))
    assert height[0] == pytest.approx(products[after:].max() / products[0], abs=0.01)
    assert np.exp(log_hz[0]) == pytest.approx(128 / (after + products[after:].argmax()))


def test_the_shape_of_the_waveform_agrees_with_scipy():
    values, parts = features(QUIET)
    windows = np.concatenate([part.batch.windows for part in parts])[:, 0].astype(float)
    found = dict(zip(NAMES, values[:, 0].T, strict=True))
    assert_allclose(
        np.exp(found["log_kurtosis"]), stats.kurtosis(windows, 1, fisher=False), rtol=1e-3
    )
    assert_allclose(found["skew"], np.abs(stats.skew(windows, 1)), atol=1e-3)
    hertz, power = signal.welch(windows, 128, nperseg=256, detrend=False)
    theta = power[:, (hertz >= 4) & (hertz < 8)].sum(1) / power[:, (hertz >= 1) & (hertz < 30)].sum(
        1
    )
    assert_allclose(np.exp(found["log_share_from_4_hz"]), theta, rtol=1e-3)


def test_a_new_rhythm_is_periodic_and_lasting_and_noise_as_loud_is_neither():
    size = 4 * QUIET.std() * (TIMES_S > 50)
    rhythm = late(QUIET + size * np.sqrt(2) * np.sin(2 * np.pi * 5 * TIMES_S))
    noise = late(QUIET + size * np.random.default_rng(0).standard_normal(len(TIMES_S)))
    assert min(rhythm["rise_of_variance"], noise["rise_of_variance"]) > 1.5
    assert np.exp(rhythm["log_rise_hz"]) == pytest.approx(5)
    assert rhythm["periodicity"] > 0.8 > 0.4 > noise["periodicity"]
    assert rhythm["lasting_spectrum"] > 0.6 > 0.4 > noise["lasting_spectrum"]


def test_an_amplifiers_gain_and_polarity_change_nothing():
    assert_allclose(features(-8 * QUIET)[0], features(QUIET)[0], atol=2e-3)


def test_a_quiet_first_few_seconds_do_not_make_the_rest_look_raised():
    values = features(QUIET * np.where(TIMES_S < 7, 0.02, 1))[0][:, 0]
    assert values[:, NAMES.index("rise_of_line_length")].max() < 0.7


def test_chunks_change_nothing_even_when_a_channel_comes_late():
    labels, study = ("C3-P3", "C4-P4"), load_study("seizure")
    samples = synthesize([*labels], 128, 90, seizures=[(60, 20)], seed=1)
    samples[1, : 128 * 25] = 0
    whole = features(samples, study, labels=labels)[0]
    assert np.isnan(whole[5, 1]).all() and not np.isnan(whole[40:]).any()
    assert_allclose(features(samples, study, 77, labels)[0], whole, atol=2e-3)
