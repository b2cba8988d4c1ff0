from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.recordings.reading import open_recording
from nasion_edge.recordings.recording import Block
from nasion_edge.review.filtering import SpanReader
from nasion_edge.review.montages import montages_of
from nasion_edge.review.traces import Filters, traces
from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support.synthetic_sites import write_edf

RATE_HZ = 500
SECONDS = np.arange(320 * RATE_HZ) / RATE_HZ


def recorded(path, *rows):
    return open_recording(write_edf(path / "a.edf", ["C3", "C4"][: len(rows)], RATE_HZ, rows))


def page(recording, span_s, columns=1200, **filters):
    rows = montages_of(recording.used_channels)["as recorded"]
    return traces(SpanReader(recording), rows, Filters(**filters), span_s, columns)


def test_a_page_holds_the_samples_of_its_time(tmp_path):
    samples = np.random.default_rng(0).normal(0, 30, len(SECONDS))
    found = page(recorded(tmp_path, samples), (123.4, 133.4))
    assert (found.start_s, found.step_s) == (123.4, 1 / RATE_HZ)
    assert np.ptp(found.points[0] - samples[61_700:66_701]) < 0.02


@pytest.mark.parametrize("high_pass_hz", [0.1, 1.6])
def test_the_high_pass_is_an_rc_stage_that_has_run_since_the_start(tmp_path, high_pass_hz):
    samples = 4000 + 100 * signal.square(2 * np.pi * SECONDS / 7) + 3 * SECONDS
    samples = signal.sosfiltfilt(signal.butter(2, 20, fs=RATE_HZ, output="sos"), samples)
    stage = signal.butter(1, high_pass_hz, "highpass", fs=RATE_HZ)
    found = page(recorded(tmp_path, samples), (100, 110), high_pass_hz=high_pass_hz)
    expected = signal.lfilter(*stage, samples)[50_000:55_001]
    np.testing.assert_allclose(found.points[0], expected, atol=0.3)


@pytest.mark.parametrize(
    ("filters", "hertz", "gain"),
    [
        ({"low_pass_hz": 35}, 35, 0.707),
        ({"low_pass_hz": 35}, 10, 1),
        ({"notch_hz": 50}, 50, 0),
        ({"notch_hz": 50}, 30, 1),
    ],
)
def test_the_low_pass_and_the_notch_have_their_gains_and_no_delay(tmp_path, filters, hertz, gain):
    samples = 100 * np.sin(2 * np.pi * hertz * SECONDS)
    found = page(recorded(tmp_path, samples), (100, 110), **filters)
    np.testing.assert_allclose(found.points[0], gain * samples[50_000:55_001], atol=1)


@pytest.mark.parametrize("length_s", [10, 60, 300])
def test_zooming_out_hides_no_spike(tmp_path, length_s):
    samples = np.random.default_rng(1).normal(0, 5, len(SECONDS))
    samples[[1777, 4001]] = -300, 200
    found = page(recorded(tmp_path, samples), (0, length_s), columns=400)
    assert found.points.shape[1] <= 1000
    assert (found.points.min(), found.points.max()) == pytest.approx((-300, 200), abs=2)
    assert found.points.argmin() * found.step_s == pytest.approx(3.554, abs=2 * found.step_s)


def test_a_gap_and_a_missing_sample_stay_blank_and_spoil_nothing_else(tmp_path):
    whole = recorded(tmp_path, SECONDS, SECONDS)
    samples = np.full((2, 2000), 4000.0)
    samples[1, 100] = np.nan
    blocks = [Block(samples, 0.0), Block(samples, 6.0, after_gap=True)]
    found = page(replace(whole, excerpts=lambda: lambda *_: blocks), (0, 10), high_pass_hz=1)
    assert np.flatnonzero(np.isnan(found.points[0])).tolist() == [*range(2000, 3000), 5000]
    assert np.isnan(found.points[1, 100])
    assert np.nanmax(np.abs(found.points)) < 0.01


def test_the_montages_on_offer_are_those_that_the_channels_allow():
    full = montages_of(identify_channels(TEN_TWENTY))
    assert {name: len(rows) for name, rows in full.items()} == {
        "longitudinal bipolar": 18,
        "transverse bipolar": 18,
        "average": 19,
        "as recorded": 19,
    }
    volts = np.random.default_rng(0).normal(size=19)
    at = dict(zip(TEN_TWENTY, volts, strict=True)) | {"avg": volts.mean()}
    for row in (row for name, rows in full.items() if name != "as recorded" for row in rows):
        electrode, reference = row.name.split("-")
        assert row.weights @ volts == pytest.approx(at[electrode] - at[reference])
    assert [row.side for row in full["longitudinal bipolar"][::4]] == [
        *["left", "right"] * 2,
        "midline",
    ]
    sleep = montages_of(identify_channels(["C3-A2", "C4-M1"]))["as recorded"]
    assert [row.side for row in sleep] == ["left", "right"]
    assert [*montages_of(identify_channels(["C3-P3", "C4-P4"]))] == ["as recorded"]
