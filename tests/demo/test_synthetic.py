import numpy as np
from scipy.signal import welch

from nasion.demo.synthetic import synthesize
from nasion_protos.base.electrodes import TEN_TWENTY


def test_a_seed_is_one_person_in_any_montage_and_under_either_name():
    referential = synthesize(["T7", "O1", "P7"], 200, 10, seed=1)
    [bipolar] = synthesize(["T3-T5"], 200, 10, seed=1)
    np.testing.assert_allclose(bipolar, referential[0] - referential[2], atol=1e-9)
    assert abs(np.corrcoef(bipolar, synthesize(["T3-T5"], 200, 10, seed=2)[0])[0, 1]) < 0.5


def test_the_background_falls_with_frequency_and_has_alpha_at_the_back():
    hertz, (front, back) = welch(synthesize(["Fz", "O1"], 200, 120, seed=3), 200, nperseg=200)
    alpha = (hertz >= 8) & (hertz <= 12)
    assert front[2] > 10 * front[35]
    assert back[alpha].sum() > 3 * front[alpha].sum()


def test_a_disturbance_changes_only_its_own_time_and_is_louder_than_the_background():
    calm = synthesize(["F7-T7"], 200, 60, seed=4)
    for kind in ("movement", "chewing", "loose electrode"):
        added = (synthesize(["F7-T7"], 200, 60, disturbances=[(kind, 20, 15)], seed=4) - calm)[0]
        assert not added[: 20 * 200].any() and not added[35 * 200 :].any()
        assert added[20 * 200 : 35 * 200].std() > calm.std()


def test_a_seizure_changes_only_its_own_time_and_no_amplitude_threshold_finds_it():
    calm = synthesize(TEN_TWENTY, 100, 120, seed=4)
    with_seizure = synthesize(TEN_TWENTY, 100, 120, seizures=[(60, 30)], seed=4)
    changed = np.flatnonzero((calm != with_seizure).any(axis=0)) / 100
    assert 60 <= changed.min() < 61
    assert 89 < changed.max() < 90
    peaks = np.ptp(with_seizure.reshape(19, 120, 100), axis=2).max(axis=0)
    assert np.median(peaks[:60]) < np.median(peaks[60:90])
    assert peaks[:60].max() > peaks[60:90].min()
