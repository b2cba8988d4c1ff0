"""Filtering, cutting, and masking the channels that cannot be trusted."""

import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.signal.windows import Windower
from nasion_protos.study.schema import Signal

LABELS, LAYOUT, RATE_HZ = ["C3", "P3", "C4", "P4"], ("C3-P3", "C4-P4"), 250
EEG = synthesize(LABELS, RATE_HZ, 40, seizures=[(10, 25)], seed=3)
TIMES_S = np.arange(EEG.shape[1]) / RATE_HZ


def cut(samples):
    """(windows, layout, samples), and (windows, layout) for what is present."""
    batches = list(Windower(Signal(), LAYOUT, identify_channels(LABELS), RATE_HZ).push(samples))
    present = [np.tile(batch.present, (len(batch.onsets_s), 1)) for batch in batches]
    return np.concatenate([batch.windows for batch in batches]), np.concatenate(present)


def test_a_window_ends_on_its_last_raw_sample():
    [batch] = Windower(Signal(), LAYOUT, identify_channels(LABELS), RATE_HZ, 100).push(EEG)
    assert batch.present.all()
    assert batch.onsets_s.tolist() == list(range(100, 137))
    assert batch.last_samples.tolist() == [RATE_HZ * end_s - 1 for end_s in range(4, 41)]


@pytest.mark.parametrize(("hertz", "gain"), [(0.1, 0), (10, 1), (30, 0.5**0.5), (60, 0)])
def test_only_the_band_passes(hertz, gain):
    samples = EEG.copy()
    samples[0] += 100 * np.sin(2 * np.pi * hertz * TIMES_S)
    added = cut(samples)[0][-1, 0] - cut(EEG)[0][-1, 0]
    assert np.sqrt(2 * np.mean(added**2)) / 100 == pytest.approx(gain, abs=0.01)


def test_a_large_dc_offset_does_not_ring():
    offsets_uv = np.array([[200_000], [-50_000], [0], [9000]])
    np.testing.assert_allclose(cut(EEG + offsets_uv)[0], cut(EEG)[0], atol=1e-3)


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda part: 0 * part, id="flat"),
        pytest.param(lambda part: np.clip(30 * part, -100, 100), id="clipped"),
        pytest.param(lambda part: np.nan * part, id="NaN"),
        pytest.param(lambda part: np.where(np.arange(len(part)) % 250, part, np.inf), id="inf"),
        pytest.param(lambda part: np.full_like(part, 1e300), id="absurd"),
        pytest.param(lambda part: part + 5000 * np.sin(1.257 * np.arange(len(part))), id="hum"),
    ],
)
def test_a_fault_masks_its_own_derivation_and_only_for_a_while(spoil):
    samples, during = EEG.copy(), (TIMES_S >= 15) & (TIMES_S < 22)
    samples[1, during] = spoil(samples[1, during])
    (windows, present), clean = cut(samples), cut(EEG)[0]
    assert np.isfinite(windows).all()
    assert not present[14:21, 0].any()
    assert present[:12, 0].all()
    assert present[25:, 0].all()
    assert present[:, 1].all()
    np.testing.assert_allclose(windows[:, 1], clean[:, 1], atol=1e-3)
    np.testing.assert_allclose(windows[30:, 0], clean[30:, 0], atol=0.1)


def test_a_channel_that_starts_as_nan_is_used_once_it_has_signal():
    samples = EEG + 50_000
    samples[0, : 10 * RATE_HZ] = np.nan
    windows, present = cut(samples)
    assert present[:, 0].tolist() == [False] * 12 + [True] * 25
    np.testing.assert_allclose(windows[20:], cut(EEG)[0][20:], atol=0.1)


@pytest.mark.parametrize("factor", [1e-6, 1e3], ids=["volts", "nanovolts"])
def test_eeg_in_the_wrong_unit_is_masked(factor):
    assert not cut(factor * EEG)[1].any()
