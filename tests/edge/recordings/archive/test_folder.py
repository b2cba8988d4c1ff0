import os
from pathlib import Path

import pytest

from nasion_edge.recordings.archive import descriptions
from nasion_edge.recordings.archive.folder import read_recording, scan_folder
from nasion_edge.recordings.options import ReadOptions
from nasion_protos.base.errors import InputError
from tests.support.labelled_files import scanned, triples, write, write_eeg


def subjects(archive):
    return [(entry.subject, entry.subject_guessed) for entry in archive.entries]


def test_a_subject_is_the_bids_label_else_the_first_folder_else_the_file(tmp_path):
    for name in ["z.edf", "ward/sub-07/eeg/sub-07_eeg.edf", "anna/day1/a.EDF", "sub-B_run-1.edf"]:
        write_eeg(tmp_path / name, 5)
    expected = [("anna", False), ("B", False), ("07", False), ("z", True)]
    assert subjects(scan_folder(tmp_path)) == expected


def test_a_pattern_finds_subjects_and_a_path_that_it_misses_is_skipped(tmp_path):
    for name in ["P1_a.edf", "P1_b.edf", "test.edf"]:
        write_eeg(tmp_path / name, 5)
    write(tmp_path / "nasion.toml", "[recordings]\nsubject_pattern = '(P\\d+)_'")
    archive = scan_folder(tmp_path)
    assert subjects(archive) == [("P1", False), ("P1", False)]
    assert ["finds no subject" in each.reason for each in archive.skipped] == [True]


def test_bad_files_are_skipped_with_reasons_and_nothing_is_printed(tmp_path, capfd, caplog):
    write_eeg(tmp_path / "good.edf", 5)
    write_eeg(tmp_path / "numbered.edf", 5, labels=["Ch1", "Ch2"])
    write(tmp_path / "broken.edf", "not EEG")
    for hidden in [".trash/a.edf", "._good.edf", "__MACOSX/b.edf", "~$labels.xlsx"]:
        write(tmp_path / hidden, "junk")
    found = scanned(tmp_path)
    assert found.keys() == {"good.edf", "numbered.edf", "broken.edf"}
    assert found["good.edf"] == []
    assert "Ch1" in found["numbered.edf"]
    assert "header" in found["broken.edf"]
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_the_folders_channel_map_applies_to_the_scan_and_to_one_file(tmp_path):
    path = write_eeg(tmp_path / "p1" / "a.edf", 5, labels=["Ch1", "Ch2"])
    write(tmp_path / "nasion.toml", '[channels]\nCh1 = "C3"\nCh2 = "T4"')
    for recording in (read_recording(path), scan_folder(tmp_path).entries[0].recording):
        assert [channel.electrode for channel in recording.channels] == ["C3", "T8"]


def test_settings_in_a_subfolder_are_not_silently_passed_over(tmp_path):
    write_eeg(tmp_path / "p1" / "a.edf", 5)
    write_eeg(tmp_path / "p2" / "a.edf", 5)
    write(tmp_path / "p1" / "nasion.toml", '[channels]\nC3 = "C4"\nC4 = "C3"')
    entries = scan_folder(tmp_path).entries
    assert [entry.recording.channels[0].electrode for entry in entries] == ["C4", "C3"]


def test_settings_that_cannot_apply_are_reported(tmp_path):
    write_eeg(tmp_path / "data" / "p1" / "a.edf", 5)
    write(tmp_path / "nasion.toml", '[recordings]\nunit = "V"')
    assert "lies above" in scan_folder(tmp_path / "data").notes[0]
    write(tmp_path / "data" / "p1" / "nasion.toml", '[recordings]\nlabels = "march.csv"')
    assert "labels is for the whole folder" in scanned(tmp_path / "data")["p1/a.edf"]


def test_a_missing_folder_or_label_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        scan_folder(tmp_path / "absent")
    with pytest.raises(InputError, match="no such label table"):
        scan_folder(tmp_path, ReadOptions(labels=tmp_path / "absent.csv"))


def test_copies_in_a_bids_tree_are_left_out(tmp_path):
    write(tmp_path / "dataset_description.json", "{}")
    write_eeg(tmp_path / "sub-1" / "sub-1_eeg.edf", 5)
    write_eeg(tmp_path / "derivatives" / "sub-1" / "sub-1_eeg.edf", 5)
    archive = scan_folder(tmp_path)
    assert len(archive.entries) == 1
    assert "derivatives" in archive.notes[0]


@pytest.mark.skipif(os.name == "nt", reason="making links needs a privilege")
def test_linked_folders_are_followed_once(tmp_path):
    data = write_eeg(tmp_path / "data" / "p1" / "a.edf", 5).parents[1]
    (data / "p2").symlink_to(write_eeg(tmp_path / "elsewhere" / "b.edf", 5).parent)
    (data / "again").symlink_to(data / "p1")
    (data / "p1" / "up").symlink_to(tmp_path)
    assert list(scanned(data)) == ["p1/a.edf", "p2/b.edf"]


def test_relative_paths_find_the_same_labels(tmp_path, monkeypatch):
    write_eeg(tmp_path / "p1" / "a.edf", 20)
    write(tmp_path / "labels.csv", "file,start,end,label\na.edf,1,5,sz")
    monkeypatch.chdir(tmp_path / "p1")
    assert triples(read_recording(Path("a.edf")).events) == [(1, 4, "sz")]
    assert scanned(Path("..")) == {"p1/a.edf": [(1, 4, "sz")]}


def test_a_second_scan_opens_only_what_changed(tmp_path, monkeypatch):
    opens, real = [], descriptions.open_recording
    monkeypatch.setattr(
        descriptions, "open_recording", lambda p, o: opens.append(p.name) or real(p, o)
    )
    data, cache = tmp_path / "data", tmp_path / "cache"
    for name in ["p1/a.edf", "p1/b.edf"]:
        os.utime(write_eeg(data / name, 5), (1e9, 1e9))
    scan_folder(data, cache=cache)
    write_eeg(data / "p1" / "b.edf", 5, events=[(1, 2, "sz")])
    entries = scan_folder(data, cache=cache).entries
    assert [triples(entry.recording.events) for entry in entries] == [[], [(1, 2, "sz")]]
    assert opens == ["a.edf", "b.edf", "b.edf"]
    scan_folder(data, ReadOptions(unit="mV"), cache=cache)
    assert opens[3:] == ["a.edf", "b.edf"]


@pytest.mark.parametrize(
    ("site", "people", "files"),
    [("siena-referential", 5, 16), ("siena-bipolar", 4, 7), ("boston", 10, 49)],
)
def test_real_sites_have_their_published_subjects_and_seizures(real_data, site, people, files):
    archive = scan_folder(real_data / "seizure" / site)
    assert (len(set(subjects(archive))), len(archive.entries)) == (people, files)
    labels = [{e.label.lower() for e in entry.recording.events} for entry in archive.entries]
    assert all(found & {"seizure", "sz"} for found in labels)
