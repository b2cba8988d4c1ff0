"""When cached features are reused, and when they must not be."""

import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion.evaluation.cohort import load_cohort, scan_sites
from nasion.report.excerpts import read_excerpts, recorded_channels
from nasion.report.sample import SiteView
from nasion.simulation.studies import load_study
from nasion_edge.features.sets import FEATURE_SETS
from nasion_edge.pipeline import PreparedWindows
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.training.cache import jobs
from nasion_edge.training.cache.upkeep import forget
from nasion_edge.training.dataset import load_dataset
from nasion_edge.training.feature_cache import FeatureFile
from nasion_edge.training.progress import logged_progress
from nasion_edge.training.workers import in_this_process
from nasion_protos.base.errors import InputError
from tests.support.commands import nasion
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


@pytest.mark.parametrize("setting", ["signal.band_hz=[2,25]", "features.baseline_percentile=97"])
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


@pytest.fixture
def computed(monkeypatch):
    """The names of the recordings whose features are computed."""
    names, real = [], jobs.prepare_recording
    monkeypatch.setattr(
        jobs,
        "prepare_recording",
        lambda s, r, t: names.append(r.path.name) or real(s, r, t),
    )
    return names


def test_a_new_annotation_inside_the_file_or_a_new_date_computes_nothing(data, computed):
    [first] = loaded(data)
    write_edf(data / "p1" / "a.edf", LABELS, 128, EEG, [(2, 26, "seizure"), (1, 0, "awake")])
    os.utime(data / "p1" / "a.edf", (1e9, 1e9))
    [second] = loaded(data)
    assert computed == ["a.edf"]
    assert second.labels.sum() > first.labels.sum()


def test_a_new_version_of_a_feature_set_computes_its_features_again(data, computed, monkeypatch):
    loaded(data)
    monkeypatch.setattr(FEATURE_SETS[STUDY.features.sets[0]], "version", 999)
    loaded(data)
    assert computed == ["a.edf", "a.edf"]


def test_a_second_run_opens_no_recording(data, monkeypatch):
    rows = "".join(f"{n / 128},{c3:.1f},{p3:.1f}\n" for n, (c3, p3) in enumerate(EEG.T))
    (data / "p1" / "b.csv").write_text("time,C3,P3\n" + rows)
    (data / "p1" / "damaged.edf").write_text("0")
    for file in (data / "p1").iterdir():
        os.utime(file, (1e9, 1e9))
    first = loaded(data)
    (data / "labels.csv").write_text("file,start,end,label\nb,2,9,seizure")
    opened, real = [], io.open
    monkeypatch.setattr(
        io, "open", lambda path, *a, **k: opened.append(path) or real(path, *a, **k)
    )
    second = loaded(data)
    assert [each.features for each in second] == [each.features for each in first]
    assert {Path(path).name for path in opened if Path(path).is_relative_to(data)} == {"labels.csv"}


def test_an_unchanged_folder_gives_the_same_scan_and_any_change_another(data):
    os.utime(data / "p1" / "a.edf", (1e9, 1e9))
    first = scan_folder(data)
    assert scan_folder(data) is first
    (data / "p1" / "a_channels.tsv").write_text("name\tstatus\nC3\tbad\n")
    assert scan_folder(data).state != first.state


def test_a_sidecar_that_appears_later_is_seen_through_the_index(data):
    os.utime(data / "p1" / "a.edf", (1e9, 1e9))
    scan_folder(data, cache=data.parent / "cache")
    (data / "p1" / "a_channels.tsv").write_text("name\tstatus\nC3\tbad\n")
    [entry] = scan_folder(data, cache=data.parent / "cache").entries
    assert [channel.used for channel in entry.recording.channels] == [False, True]


@pytest.mark.parametrize("how", ["changed", "deleted", "forgotten"])
def test_nothing_of_a_changed_or_removed_recording_survives(data, how):
    private = write_edf(data / "p2" / "meier.edf", LABELS, 128, EEG[:, ::-1], [(1, 2, "secret")])
    os.utime(private, (1e9, 1e9))
    cache = data.parent / "cache"
    kept, gone = loaded(data)
    # With this baseline, the subject's other recording carries a trace of it too.
    write_edf(data / "p2" / "other.edf", LABELS, 128, 2 * EEG)
    _, own, traced = loaded(data, "features.baseline=subject")
    assert b"secret" in (cache / "index.sqlite").read_bytes()
    if how == "forgotten":
        forget(cache, [private])
    else:
        write_edf(private, LABELS, 128, 3 * EEG) if how == "changed" else private.unlink()
        loaded(data)
    assert [each.features.exists() for each in (kept, gone, own, traced)] == [True, *[False] * 3]
    assert b"secret" not in (cache / "index.sqlite").read_bytes()


def test_the_limit_removes_what_was_used_longest_ago_and_refuses_a_larger_study(data, monkeypatch):
    def path_for(percentile):
        return loaded(data, f"features.baseline_percentile={percentile}")[0].features.path

    first, second = path_for(10), path_for(20)
    path_for(10)
    monkeypatch.setenv("NASION_CACHE_GB", f"{2.5 * first.stat().st_size / 1e9:.9f}")
    assert [path.exists() for path in (first, second, path_for(30))] == [True, False, True]
    monkeypatch.setenv("NASION_CACHE_GB", "0.000001")
    with pytest.raises(InputError, match="the cache's limit is 1e-06 GB"):
        loaded(data)


def test_a_damaged_index_is_made_anew(data):
    first = values(loaded(data)[0])
    (data.parent / "cache" / "index.sqlite").write_bytes(b"torn" * 2000)
    np.testing.assert_array_equal(values(loaded(data)[0]), first)


def test_a_recording_that_changes_after_the_scan_is_skipped_and_spoils_no_other(data):
    file = write_edf(data / "p1" / "b.edf", LABELS, 128, 2 * EEG)
    archive, study = (
        scan_folder(data),
        load_study("seizure", overrides=["features.baseline=subject"]),
    )
    write_edf(file, LABELS, 128, EEG[:, :1280])
    dataset = load_dataset(archive, study, data.parent / "other cache")
    assert "b.edf: it changed while it was being read" in dataset.warnings[0]
    file.unlink()
    [alone] = loaded(data, "features.baseline=subject")
    np.testing.assert_array_equal(values(*dataset.recordings), values(alone))


@pytest.mark.parametrize("count", [0, 1, 128, 300])
def test_compact_inputs_keep_absence_and_stay_within_a_508th_of_their_range(tmp_path, count):
    rng = np.random.default_rng(count)
    exact = rng.normal(size=(count, 3)).astype(np.float32)
    rough = (rng.standard_t(2, (count, 2, 4)) * [1e-6, 1, 1e6, 0] + [0, 50, 0, 7]).astype(
        np.float32
    )
    rough[rng.random(rough.shape) < 0.1] = rough[100:, 1] = np.nan
    record = np.dtype([("channels", "<f4", (2, 4)), ("vector", "<f4", (3,))])
    file = FeatureFile(tmp_path / "a", ("C3", "P3"), record, compact=("channels",))
    file.write(
        PreparedWindows(
            rows * 1.0, rows, {"channels": rough[rows], "vector": exact[rows]}, True, None
        )
        for rows in np.array_split(np.arange(count), 7)
    )
    np.testing.assert_array_equal(file.windows()[0], np.arange(count))
    rows = rng.permutation(count)
    for part in file.inputs(rows):
        np.testing.assert_array_equal(part["vector"], exact[rows])
        np.testing.assert_array_equal(np.isnan(part["channels"]), np.isnan(rough[rows]))
        ranges = np.fmax.reduce(rough) - np.fmin.reduce(rough)
        assert not (abs(part["channels"] - rough[rows]) > ranges / 507).any()


def test_the_command_shows_and_clears_the_cache_and_leaves_other_files(data):
    write_edf(data / "p2" / "a.edf", LABELS, 128, 2 * EEG)
    loaded(data)
    (notes := data.parent / "cache" / "notes.txt").write_text("mine")

    def run(*words):
        return nasion("cache", *words, env=os.environ | {"NASION_CACHE": str(notes.parent)}).stdout

    assert "Recordings removed: 1. Left: 1." in run("clear", "--recordings", data / "p2")
    shown = json.loads(run("show", "--json"))
    assert (shown["recordings"], shown["feature_files"]) == (1, 1)
    assert shown["bytes"] == sum(file.stat().st_size for file in notes.parent.iterdir()) - 4
    run("clear")
    assert [*notes.parent.iterdir()] == [notes]


def test_long_work_logs_the_time_left(caplog):
    caplog.set_level("INFO", "nasion_edge.training.progress")
    report = logged_progress("features", clock=iter([0, 0, 10, 600]).__next__)
    for done in (0, 1, 25):
        report(done, 100)
    assert caplog.messages == ["features: 25% done, about 30 min left."]
