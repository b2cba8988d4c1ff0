"""What depends on a person's earlier windows, against its definition, on real EEG."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.estimation import Covariances, Shrinkage
from pyriemann.geometry.tangentspace import tangent_space
from scipy.linalg import fractional_matrix_power
from scipy.stats import zscore

from nasion_edge.features.inputs import InputStage
from nasion_edge.signal.montage import LONGITUDINAL
from tests.support.feature_batches import batch_of, compute, filtered_eeg, study_with, windows_of


@pytest.fixture
def eeg(real_data):
    return filtered_eeg(min((real_data / "workload" / "clinic-19").rglob("*.edf")))


def means_so_far(values):
    return np.array([values[: number + 1].mean(axis=0) for number in range(len(values))])


def test_tangent_is_pyriemanns_map_at_the_mean_covariance_so_far(eeg):
    layout, samples = eeg
    study = study_with(channels=layout, features={"shrinkage": 0.1, "leading_s": [1]})
    windows = windows_of(study, samples)
    whole, leading = (
        Shrinkage(0.1).transform(Covariances("scm").transform(each))
        for each in (windows, windows[..., :128])
    )
    expected = [
        tangent_space(np.array(matrices), mean).ravel()
        for *matrices, mean in zip(whole, leading, means_so_far(whole), strict=True)
    ]
    assert_allclose(compute("tangent", study, layout, samples), expected, atol=1e-4)


def test_whitened_is_the_samples_aligned_by_the_mean_covariance_so_far(eeg):
    study = study_with(features={"shrinkage": 0.1})
    windows = windows_of(study, eeg[1])
    means = means_so_far(Shrinkage(0.1).transform(Covariances("scm").transform(windows)))
    expected = [fractional_matrix_power(m, -0.5) @ x for m, x in zip(means, windows, strict=True)]
    assert_allclose(compute("whitened", study, *eeg), expected, atol=1e-4)


def test_trial_is_normalised_across_channels_and_then_over_time(eeg):
    windows = windows_of(study := study_with(), eeg[1])
    expected = zscore(zscore(windows, axis=1), axis=2)
    assert_allclose(compute("trial", study, *eeg), expected, atol=1e-4)


def test_entropy_grid_is_differential_entropy_z_scored_by_the_windows_so_far(eeg):
    rows = dict(zip(*eeg, strict=True))
    samples = np.array([np.subtract(*map(rows.get, pair.split("-"))) for pair in LONGITUDINAL])
    study = study_with(features={"baseline": "subject"})
    entropy = compute("differential-entropy", study, LONGITUDINAL, samples).reshape(9, -1)
    variances = [(0.1 + n * entropy[:n].var(axis=0)) / (n + 1) for n in range(1, 10)]
    expected = (entropy - means_so_far(entropy)) / np.sqrt(variances)
    found = compute("entropy-grid", study, LONGITUDINAL[::-1], samples[::-1])
    assert_allclose(found, expected, atol=1e-4)


def test_samples_are_scaled_by_the_geometric_mean_sd_so_far(eeg):
    study = study_with(features={"baseline": "subject"})
    windows = windows_of(study, eeg[1])
    usual = np.exp(means_so_far(np.log(windows.std(axis=-1, keepdims=True))))
    assert_allclose(compute("samples", study, *eeg), np.arcsinh(windows / usual), atol=1e-4)


def test_context_is_the_exponential_mean_of_the_relative_values(eeg):
    study = study_with(features={"sets": ["entropy"], "baseline": "subject", "context_s": [4]})
    inputs = InputStage(study, eeg[0]).push(batch_of(study, eeg[1]))["channels"]
    values, relative, context = np.split(inputs, 3, axis=-1)
    assert_allclose(relative, values - means_so_far(values), atol=1e-5)
    ages_s = np.subtract.outer(np.arange(9), np.arange(9))
    weights = np.tril(np.exp(-ages_s / 4)) * (1 - np.exp(-1 / 4))
    assert_allclose(context, np.tensordot(weights, relative, 1), atol=1e-5)
