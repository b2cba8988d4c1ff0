"""When cached features are reused, and when they must not be."""

import os
import shutil

import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion.evaluation.cohort import load_cohort, scan_sites
from nasion.report.excerpts import read_excerpts, recorded_channels
from nasion.report.sample import SiteView
from nasion.simulation.studies import load_study
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.training.dataset import load_dataset
from nasion_edge.training.workers import in_this_process
from tests.support.synthetic_sites import write_edf

LABELS = ["C3", "P3"]
EEG = synthesize(LABELS, 128, 30, seizures=[(15, 10)], seed=1)
SEIZURE = [(15, 10, "seizure")]
STUDY = load_study("seizure")


@pytest.fixture
def data(tmp_path):
    write_edf(tmp_path / "data" / "p1" / "a.edf", LABELS, 128, EEG, SEIZURE)
    return tmp_path / "data"


def loaded(data, *overrides):
    study = load_study("seizure", overrides=overrides)
    cache = data.parent / "cache"
    return load_dataset(scan_folder(data, cache=cache), study, cache).recordings


def values(recording):
    parts = recording.features.inputs(np.arange(len(recording.labels)))
    return np.concatenate([array.ravel() for part in parts for array in part.values()])


def written(data):
    files = (data.parent / "cache").glob("*.features")
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def test_a_new_name_new_labels_or_other_training_settings_reuse_the_features(data):
    [first], before = loaded(data), written(data)
    (data / "p1" / "a.edf").rename(data / "p1" / "b.edf")
    (data / "p1" / "b_events.tsv").write_text("onset\tduration\ttrial_type\n2\t26\tseizure\n")
    [second] = loaded(data, "training.steps=77", "seed=5")
    assert written(data) == before
    assert second.labels.sum() > first.labels.sum()


@pytest.mark.parametrize("setting", ["signal.band_hz=[2,21]", "features.baseline_percentile=77"])
def test_other_signal_or_feature_settings_give_other_features(data, setting):
    assert not np.array_equal(values(loaded(data)[0]), values(loaded(data, setting)[0]))


def test_other_samples_under_the_same_name_size_and_date_give_other_features(data):
    file, first = data / "p1" / "a.edf", values(loaded(data)[0])
    before = file.stat()
    write_edf(file, LABELS, 128, EEG[:, ::-1], SEIZURE)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size
    assert not np.array_equal(values(loaded(data)[0]), first)


def test_a_torn_cache_file_is_made_anew(data):
    [recording] = loaded(data)
    first, file = values(recording), recording.features.path
    file.write_bytes(file.read_bytes()[:-5])
    np.testing.assert_array_equal(values(loaded(data)[0]), first)


def test_a_subject_baseline_follows_the_subjects_other_recordings(data):
    alone = values(loaded(data, "features.baseline=subject")[0])
    write_edf(data / "p1" / "b.edf", LABELS, 128, 3 * EEG)
    assert not np.allclose(values(loaded(data, "features.baseline=subject")[0]), alone)


@pytest.mark.parametrize("place", [".", "p1"])
def test_a_corrected_unit_is_never_answered_from_the_cache(data, place):
    write_edf(data / "p1" / "a.edf", LABELS, 128, EEG / 100, SEIZURE)
    [misread] = loaded(data)
    (data / place / "nasion.toml").write_text('[recordings]\nunit = "mV"\n')
    corrected = values(loaded(data)[0])
    assert not np.allclose(corrected, values(misread))
    shutil.rmtree(data.parent / "cache")
    np.testing.assert_array_equal(values(loaded(data)[0]), corrected)


@pytest.mark.parametrize("above", ['[channels]\nC3 = "O2"\n', "not TOML"])
def test_evaluate_and_the_report_reopen_a_file_as_the_scan_did(data, above):
    """With its own subfolder's nasion.toml, and never with one above the data folder."""
    write_edf(data / "p2" / "a.edf", ["Ch1", "Ch2"], 128, EEG[:, ::-1] / 1000, SEIZURE)
    own = '[channels]\nCh1 = "C3"\nCh2 = "P3"\n[recordings]\nunit = "mV"\n'
    (data / "p2" / "nasion.toml").write_text(own)
    (data.parent / "nasion.toml").write_text(above)

    archives, cache = scan_sites({"site": data}), data.parent / "other cache"
    cohort = load_cohort(archives, STUDY, cache, in_this_process)["site"]
    assert len(cohort) == 2
    for found, expected in zip(cohort, loaded(data), strict=True):
        np.testing.assert_array_equal(values(found), values(expected))
        view = SiteView("site", data, [found], None, held_out=False)
        assert [channel.electrode for channel in recorded_channels(view)] == LABELS
        [excerpt] = read_excerpts(view, STUDY)
        assert all(batch.present.all() for batch in excerpt.batches)
