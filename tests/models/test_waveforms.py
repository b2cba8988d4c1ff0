import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nasion_models.augmentations import waveforms

COUNT, LENGTH = 3000, 200


def numbered(channels, absent=()):
    """Channel c holds c + 1 throughout."""
    windows = np.tile(np.arange(1, channels + 1, dtype=np.float32)[:, None], (COUNT, 1, LENGTH))
    windows[:, list(absent)] = np.nan
    return windows


def rng():
    return np.random.default_rng(0)


def test_channel_permutation_reorders_with_probability_one_half():
    order = waveforms.permute_channels(numbered(9, absent=[2]), rng())[..., 0]
    assert np.isnan(order[:, 2]).all()
    order = np.delete(order, 2, axis=1)
    assert (np.sort(order, axis=1) == [1, 2, 4, 5, 6, 7, 8, 9]).all()
    assert np.mean((np.diff(order) < 0).any(axis=1)) == pytest.approx(0.5, abs=0.03)


def test_channel_permutation_moves_the_signals_and_leaves_the_positions():
    places = rng().random((COUNT, 1, 5, 3))
    inputs = {"samples": numbered(5)[:, None], "positions": places.copy()}
    changed = waveforms.distort(inputs, ["channel-permutation"], rng())
    assert_array_equal(changed["positions"], places)
    assert (changed["samples"] != inputs["samples"]).any()


def test_channel_dropout_zeroes_each_channel_with_probability_one_fifth():
    result = waveforms.zero_channels(numbered(32), rng())
    assert ((result == 0).any(axis=2) == (result == 0).all(axis=2)).all()
    assert_allclose((result[..., 0] == 0).mean(axis=0), 0.2, atol=0.03)


@pytest.mark.parametrize(("present", "most"), [(1, 0), (2, 1), (3, 1), (4, 2)])
def test_channel_dropout_zeroes_at_most_half_and_one_always_stays(present, most):
    result = waveforms.zero_channels(numbered(8, absent=range(present, 8)), rng())
    assert (result[..., 0] == 0).sum(axis=1).max() == most
    assert np.isnan(result[:, present:]).all()


def test_temporal_mask_zeroes_one_span_of_a_tenth_to_three_tenths_half_of_the_time():
    zeroed = waveforms.mask_span(numbered(3), rng()) == 0
    assert (zeroed == zeroed[:, :1]).all()
    masked = zeroed[zeroed.any(axis=(1, 2)), 0]
    assert len(masked) / COUNT == pytest.approx(0.5, abs=0.03)
    spans, starts = masked.sum(axis=1), masked.argmax(axis=1)
    assert (spans.min(), spans.max()) == (0.1 * LENGTH, 0.3 * LENGTH)
    assert (LENGTH - masked[:, ::-1].argmax(axis=1) - starts == spans).all()
    quartiles = np.percentile(starts / (LENGTH - spans), [0, 25, 50, 75, 100])
    assert_allclose(quartiles, [0, 0.25, 0.5, 0.75, 1], atol=0.04)


def test_crop_and_resize_stretches_a_span_of_60_to_95_percent_half_of_the_time():
    ramps = numbered(2) * np.arange(LENGTH, dtype=np.float32)
    result = waveforms.crop_and_resize(ramps, rng())
    assert_allclose(result[:, 1], 2 * result[:, 0], atol=1e-3)
    slopes = np.diff(result[:, 0])
    assert_allclose(slopes, np.broadcast_to(slopes[:, :1], slopes.shape), atol=1e-3)
    cropped = slopes[slopes[:, 0] < 0.99, 0]
    assert len(cropped) / COUNT == pytest.approx(0.5, abs=0.03)
    assert_allclose([cropped.min(), cropped.max()], [0.6, 0.95], atol=0.005)
    assert result[:, 0, 0].max() > 0.3 * LENGTH
