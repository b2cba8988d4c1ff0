"""Covariances, their geometry and the adjacencies, against pyriemann and scipy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.estimation import Covariances, Shrinkage
from pyriemann.geometry.base import logm
from pyriemann.geometry.distance import distance_logeuclid, distance_riemann
from pyriemann.tangentspace import TangentSpace
from scipy import linalg, stats
from scipy.signal import welch

from nasion_edge.features.arithmetic import riemann
from nasion_edge.features.sets import FEATURE_SETS
from tests.support.feature_batches import (
    batch_of,
    by_column,
    compute,
    filtered_eeg,
    study_with,
    windows_of,
)

DISTANCES = {"affine-distance": distance_riemann, "log-euclidean-distance": distance_logeuclid}
FOUR = ("F3", "F4", "P3", "P4")


@pytest.fixture(params=[1, 4, 33 / 128], ids="step {}".format)
def case(request, real_data):
    """A function from a set's name to its columns, and the windows that it saw."""
    layout, samples = filtered_eeg(min((real_data / "workload" / "clinic-19").rglob("*.edf")))
    study = study_with(step_s=request.param, features={"shrinkage": 0.1})
    return lambda name: by_column(name, study, layout, samples), windows_of(study, samples)


def shrunk(windows, weight=0.1):
    return Shrinkage(weight).transform(Covariances("scm").transform(windows))


def off_diagonal(matrices, fill=0):
    return np.where(np.eye(matrices.shape[-1], dtype=bool), fill, matrices)


def test_covariances_agree_with_pyriemann(case):
    features, windows = case
    found = features("covariance")
    assert_allclose(found["shrunk"], shrunk(windows), rtol=1e-4, atol=1e-3)
    assert_allclose(found["correlation"], Covariances("corr").transform(windows), atol=1e-5)


def test_log_covariance_agrees_with_pyriemann(case):
    features, windows = case
    assert_allclose(features("log-covariance")["entry"], logm(shrunk(windows)), atol=1e-4)


def test_tangent_vectors_agree_with_pyriemann(case):
    matrices = shrunk(case[1])
    peer = TangentSpace(metric={"mean": "euclid", "map": "riemann"}).fit(matrices)
    found = riemann.tangent_vectors(matrices, peer.reference_)
    assert_allclose(found, peer.transform(matrices), atol=1e-5)


@pytest.mark.parametrize("name", DISTANCES)
def test_distances_to_the_previous_window_agree_with_pyriemann(case, name):
    features, windows = case
    matrices = shrunk(windows)
    expected = np.append(np.nan, DISTANCES[name](matrices[:-1], matrices[1:]))
    found = features(name)
    assert_allclose(found["distance"], expected, rtol=1e-4)
    assert_allclose(found["squared_per_channel"], expected**2 / 19, rtol=2e-4)


def test_mutual_information_is_two_gaussian_entropies_minus_the_joint_one(case):
    features, windows = case
    found = features("mutual-information")["gaussian"][-1]
    assert np.isnan(found.diagonal()).all()
    for a, b in zip(*np.triu_indices(19, 1), strict=True):
        joint = np.cov(windows[-1, [a, b]])
        apart = stats.norm(scale=np.sqrt(joint.diagonal())).entropy().sum()
        expected = apart - stats.multivariate_normal(cov=joint).entropy()
        assert_allclose([found[a, b], found[b, a]], expected, atol=1e-4)


def test_riemann_adjacency_is_the_normalised_off_diagonal_of_the_logarithm(case):
    features, windows = case
    edges = off_diagonal(logm(shrunk(windows)[-1]))
    found = features("riemann-adjacency")["weight"][-1]
    assert_allclose(found, edges / np.abs(edges).max(), atol=1e-4)


def test_spearman_adjacency_agrees_with_scipy(case):
    features, windows = case
    hertz, density = welch(windows[-1], 128, "hann", 256, detrend=False)
    expected = stats.spearmanr(density[:, (hertz >= 0.5) & (hertz <= 45)], axis=1).statistic
    assert_allclose(features("spearman-adjacency")["weight"][-1], off_diagonal(expected), atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_affine_distance_between_unshrunk_covariances_ignores_invertible_mixing(seed):
    rng = np.random.default_rng(seed)
    samples = 20 * rng.normal(size=(4, 1536)) * np.repeat(rng.uniform(0.5, 2, (4, 12)), 128, axis=1)
    mixing = stats.ortho_group.rvs(4, random_state=rng) * [0.5, 1, 2, 5] @ np.tri(4)
    study = study_with(features={"shrinkage": 0})

    def before_and_after(name):
        return [compute(name, study, FOUR, each)[1:] for each in (samples, mixing @ samples)]

    assert_allclose(*before_and_after("affine-distance"), rtol=1e-3)
    assert not np.allclose(*before_and_after("log-euclidean-distance"), rtol=1e-2)


@pytest.mark.parametrize("name", DISTANCES)
def test_distance_uses_the_channels_that_both_windows_have_and_is_masked_after_a_gap(name):
    samples = 20 * np.random.default_rng(0).normal(size=(4, 1024))
    study = study_with(step_s=4, features={"shrinkage": 0.1})
    feature_set = FEATURE_SETS[name](study, FOUR)
    feature_set.compute(batch_of(study, samples[:, :512], [1, 1, 1, 0]))
    found = feature_set.compute(batch_of(study, samples[:, 512:], [0, 1, 1, 1]))
    expected = DISTANCES[name](*shrunk(windows_of(study, samples[1:3])))
    assert_allclose(found, [[expected, expected**2 / 2]], rtol=1e-4)
    feature_set.restart()
    assert np.isnan(feature_set.compute(batch_of(study, samples[:, :512]))).all()


@pytest.mark.parametrize("condition", [1, 10, 1e3, 1e6])
def test_logarithm_undoes_the_exponential_however_ill_conditioned(condition):
    rotations = stats.ortho_group.rvs(19, size=40, random_state=0)
    logarithms = rotations * np.linspace(3, 3 + np.log(condition), 19) @ rotations.mT
    assert_allclose(riemann.logarithm(linalg.expm(logarithms)), logarithms, atol=1e-5)
