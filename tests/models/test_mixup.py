import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nasion.simulation.studies import load_study, plan_for
from nasion_edge.signal.montage import LONGITUDINAL, layout_positions
from nasion_models.augmentations.mixup import MIXUPS, mix
from nasion_models.examples import Batch

COUNT = 600
LEFT = np.array([row[-1] in "1357" for row in LONGITUDINAL])
MIDLINE = np.array([row.endswith("z") for row in LONGITUDINAL])


def mixed(mixup, *overrides, method="mixeeg", averages=None, spoil=lambda inputs: None):
    """Every value of a sample of class 1 is 1, and of class 0 is 0."""
    settings = [f"training.mixup={mixup}", *overrides]
    plan = plan_for(load_study("workload", method=method, overrides=settings))
    labels = np.arange(COUNT) % 2
    inputs = {
        name: np.multiply.outer(labels, np.ones((1, *shape))).astype(np.float32)
        for name, shape in plan.shapes(len(LONGITUDINAL)).items()
    }
    inputs["positions"] = np.tile(layout_positions(LONGITUDINAL), (COUNT, 1, 1, 1))
    spoil(inputs)
    batch = Batch(inputs, np.eye(2, dtype=np.float32)[labels, None])
    return mix(batch, plan, averages or {}, np.random.default_rng(0)), labels


def own_shares(batch, labels):
    """(samples, derivations, bands), for the samples whose partner is of the other class."""
    differs = batch.targets[np.arange(COUNT), 0, labels] < 1
    grid = batch.inputs["vector"].reshape(COUNT, len(LONGITUDINAL), -1)
    return np.where(labels[:, None, None], grid, 1 - grid)[differs]


@pytest.mark.parametrize("mixup", MIXUPS)
def test_mixed_labels_follow_their_samples(mixup):
    batch, _ = mixed(mixup)
    assert_allclose(batch.inputs["vector"].mean(axis=2), batch.targets[..., 1], atol=1e-6)
    assert_allclose(batch.targets.sum(axis=2), 1, atol=1e-6)
    assert 0.2 < np.mean(batch.targets.max(axis=2) < 1 - 1e-6) < 0.6


@pytest.mark.parametrize("mixup", ["linear", "hemispheres", "random-channels"])
@pytest.mark.parametrize("method", ["channel-set", "graph-lstm"])
def test_mixed_labels_follow_their_samples_in_other_methods(mixup, method):
    batch, _ = mixed(mixup, method=method)
    for name in batch.inputs.keys() - {"positions"}:
        means = batch.inputs[name].reshape(COUNT, -1).mean(axis=1)
        assert_allclose(means, batch.targets[:, 0, 1], atol=1e-5)


@pytest.mark.parametrize("alpha", [0.2, 5])
def test_linear_mixup_draws_lambda_from_a_beta_distribution(alpha):
    zeros = {"vector": np.zeros((3, 90), np.float32)}
    batch, labels = mixed("linear", f"training.mixup_alpha={alpha}", averages=zeros)
    shares = batch.inputs["vector"][labels == 1, 0, 0]
    assert stats.kstest(shares, stats.beta(alpha, alpha).cdf).pvalue > 0.01


def test_hemisphere_mixup_takes_one_side_from_each_and_the_midline_from_both():
    shares = own_shares(*mixed("hemispheres"))
    left = shares[:, :1, :1]
    assert set(left.ravel()) == {0, 1}
    assert (shares[:, LEFT] == left).all()
    assert (shares[:, ~LEFT & ~MIDLINE] == 1 - left).all()
    assert (shares[:, MIDLINE] == 0.5).all()


def test_channel_mixup_takes_a_random_half_of_the_channels_present_whole():
    def lacks_ten(inputs):
        inputs["vector"][..., :50] = np.nan

    shares = own_shares(*mixed("random-channels", spoil=lacks_ten))
    assert np.isnan(shares[:, :10]).all()
    assert (shares[:, 10:] == shares[:, 10:, :1]).all()
    assert (shares[:, 10:, 0].sum(axis=1) == 4).all()
    assert_allclose(shares[:, 10:, 0].mean(axis=0), 0.5, atol=0.1)


@pytest.mark.parametrize(
    ("mixup", "given"), [("bands-split", [0, 0, 1, 1, 1]), ("bands-alternate", [1, 0, 1, 0, 1])]
)
def test_frequency_mixup_takes_three_bands_of_five_and_that_share_of_the_label(mixup, given):
    batch, labels = mixed(mixup)
    assert (own_shares(batch, labels) == given).all()
    assert set(batch.targets[np.arange(COUNT), 0, labels].round(5)) == {np.float32(0.6), 1}


def test_frequency_mixup_counts_only_the_bands_in_the_pass_band():
    batch, labels = mixed("bands-split", "signal.band_hz=[1, 30]")
    assert set(batch.targets[np.arange(COUNT), 0, labels]) == {0.5, 1}


def test_a_target_sites_averages_carry_a_uniform_label():
    batch, labels = mixed("bands-split", averages={"vector": np.full((4, 90), 7, np.float32)})
    assert_allclose(batch.targets[:, 0], 0.6 * np.eye(2)[labels] + 0.4 / 2, atol=1e-6)
    assert (batch.inputs["vector"].reshape(COUNT, 18, 5)[..., :2] == 7).all()


def test_a_value_that_the_partner_lacks_is_not_mixed_with_a_zero():
    batch, labels = mixed(
        "linear", "training.mixup_alpha=5", averages={"vector": np.full((1, 90), np.nan, "f4")}
    )
    assert (batch.inputs["vector"][:, 0] == labels[:, None]).all()
