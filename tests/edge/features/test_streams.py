"""MontageFL's two streams, against a slow transcription of their definitions."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nasion_edge.signal.montage import LONGITUDINAL
from nasion_protos.base.electrodes import TEN_TWENTY
from nasion_protos.base.errors import InputError
from tests.support.feature_batches import by_column, compute, filtered_eeg, study_with, windows_of

LOBES = {
    "frontal": "Fp1 Fpz Fp2 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8",
    "temporal": "FT7 FT8 T7 T8 T9 T10 TP7 TP8 P7 P8",
    "central": "FC5 FC3 FC1 FCz FC2 FC4 FC6 C5 C3 C1 Cz C2 C4 C6 CP5 CP3 CP1 CPz CP2 CP4 CP6",
    "parieto-occipital": "P5 P3 P1 Pz P2 P4 P6 PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz",
}
MONTAGES = {
    "2 in one region": ("C3", "C4"),
    "2 in two regions": ("Fz", "Oz"),
    "8": ("Fp1", "Fp2", "T7", "C3", "C4", "P3", "O1", "O2"),
    "19": TEN_TWENTY,
    "64": tuple(" ".join(LOBES.values()).split()),
}


def eeg_at(real_data, electrodes):
    layout, samples = filtered_eeg(min((real_data / "imagery" / "physionet-64").rglob("*.edf")), 6)
    return samples[[layout.index(electrode) for electrode in electrodes]]


def noise(channels, seed=0):
    rng = np.random.default_rng(seed)
    return 10 * rng.normal(size=(channels, channels)) @ rng.normal(size=(channels, 768))


def rows_in(lobe, electrodes):
    return [row for row, name in enumerate(electrodes) if name in LOBES[lobe].split()]


def slow_stream_b(epoch, inside, scale):
    """One region's 14 values, by their numbers in the paper."""
    if scale == "epoch":
        epoch = stats.zscore(epoch, axis=1)
    seconds = [epoch[:, start : start + 128] for start in range(0, 385, 64)]
    if scale == "window":
        seconds = [stats.zscore(second, axis=1) for second in seconds]
    sigmas = [0.9 * np.cov(second, bias=True) + 0.1 * np.eye(len(epoch)) for second in seconds]
    outside = [row for row in range(len(epoch)) if row not in inside]
    found = {}
    if inside:
        d = np.array([[sigma[a, a] for a in inside] for sigma in sigmas])
        found |= {1: d.mean(), 2: d.std(), 3: np.median(d), 4: stats.iqr(d), 14: d.max()}
        found[5] = np.abs(d[1:] - d[:-1]).mean()
        found[13] = stats.kurtosis(d, axis=None) if scale == "epoch" else 0
    if len(inside) > 1:
        p = np.array([[sigma[a, b] for a, b in combinations(inside, 2)] for sigma in sigmas])
        found |= {6: p.mean(), 7: p.std(), 8: np.abs(p).mean(), 9: np.abs(p[1:] - p[:-1]).mean()}
        sizes = np.linalg.svd(np.mean(sigmas, axis=0)[np.ix_(inside, inside)], compute_uv=False)
        found[12] = sizes[0] / sizes[1]
    if inside and outside:
        found[10] = np.mean([abs(s[a, b]) for s in sigmas for a in inside for b in outside])
        found[11] = found.get(8, np.nan) / found[10]
    return [found.get(number, np.nan) for number in range(1, 15)]


@pytest.mark.parametrize("scale", ["epoch", "window"])
@pytest.mark.parametrize("montage", MONTAGES)
def test_all_56_values_of_stream_b_follow_the_definition(real_data, montage, scale):
    electrodes, study = MONTAGES[montage], study_with(features={"scale": scale})
    samples = eeg_at(real_data, electrodes)
    expected = [
        np.ravel([slow_stream_b(epoch, rows_in(lobe, electrodes), scale) for lobe in LOBES])
        for epoch in windows_of(study, samples)
    ]
    assert np.shape(expected) == (3, 56)
    assert_allclose(compute("stream-b", study, electrodes, samples), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("montage", MONTAGES)
def test_stream_a_is_each_regions_mean_sd_and_maximum(real_data, montage):
    electrodes, study = MONTAGES[montage], study_with()
    arguments = study, electrodes, eeg_at(real_data, electrodes)
    per_channel = by_column("temporal", *arguments) | by_column("frequency", *arguments)
    per_channel["spectral_entropy"] = by_column("entropy", *arguments)["spectral"]
    found = by_column("stream-a", *arguments)
    assert len(found) == 4 * 3 * len(per_channel)
    for column, values in found.items():
        feature, lobe = column.split("@")
        summary, name = feature.split("_of_")
        rows = rows_in(lobe, electrodes)
        function, fewest = {"mean": (np.mean, 1), "sd": (np.std, 2), "max": (np.max, 1)}[summary]
        expected = function(per_channel[name][:, rows], axis=1) if len(rows) >= fewest else np.nan
        assert_allclose(values, expected, rtol=1e-4, atol=1e-5, err_msg=column)


def test_scaling_each_second_makes_the_diagonal_features_exact_constants():
    found = by_column("stream-b", study_with(features={"scale": "window"}), TEN_TWENTY, noise(19))
    constants = {"mean": 1, "sd": 0, "median": 1, "iqr": 0, "change": 0, "kurtosis": 0, "max": 1}
    for name, constant in constants.items():
        assert (found[f"diagonal_{name}@frontal"] == constant).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["stream-a", "stream-b"])
def test_regional_features_ignore_channel_order(name, seed):
    samples, order = noise(18, seed), np.random.default_rng(seed).permutation(18)
    shuffled = compute(name, study_with(), [LONGITUDINAL[row] for row in order], samples[order])
    assert_allclose(shuffled, compute(name, study_with(), LONGITUDINAL, samples), 1e-4, 1e-5)


@pytest.mark.parametrize(
    ("pair", "lobe"), [("F7-T7", "frontal"), ("P3-C3", "central"), ("P7-O1", "temporal")]
)
def test_a_bipolar_channel_lies_in_the_region_of_its_front_electrode(pair, lobe):
    found = by_column("stream-b", study_with(), [pair], noise(1))
    assert {c.split("@")[1] for c, values in found.items() if np.isfinite(values).any()} == {lobe}


def test_a_study_names_its_own_regions_and_other_channels_still_count_as_outside():
    regions = {"left": ("C3", "T3"), "right": ("C4", "T4")}
    study, samples = study_with(features={"regions": regions}), noise(5)
    found = compute("stream-b", study, ["C3", "C4", "T7", "T8", "Cz"], samples)
    expected = [slow_stream_b(samples[:, :512], rows, "epoch") for rows in ([0, 2], [1, 3])]
    assert_allclose(found[0], np.ravel(expected), rtol=1e-4, atol=1e-5)


def test_channels_that_lie_in_no_region_are_refused():
    study = study_with(features={"regions": {"back": ("O1", "O2")}})
    with pytest.raises(InputError, match=r"none of the channels \(C3, C4\) lies in a region"):
        compute("stream-a", study, ["C3", "C4"], noise(2))
