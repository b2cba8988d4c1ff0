import time

import edfio
import mne
import numpy as np
import pylsl
import pytest

from nasion.demo.synthetic import synthesize
from nasion.simulation.studies import load_study
from nasion_edge.recorder.quota import NoRoom, Quota, Storage
from nasion_edge.recorder.recorder import record_stream
from nasion_edge.recordings.archive.folder import read_recording, scan_folder
from nasion_edge.recordings.classes import NO_CLASS, label_windows
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.recording import Event
from nasion_protos.base.errors import InputError, NasionError
from tests.support.commands import running, wait_for
from tests.support.lsl_streams import Amplifier, in_background, replaying, unique_name
from tests.support.site_folders import new_site
from tests.support.synthetic_sites import write_edf

LABELS = ["C3", "C4", "Cz"]


def samples_of(recording):
    return np.hstack([block.samples for block in recording.blocks()])


def recording_of(data, name, **options):
    return in_background(record_stream, data, name, "p01", wait_s=60, **options)


def test_a_replay_is_recorded_whole_with_its_events_and_no_identifier(tmp_path):
    events = [(0, 3, "rest"), (10.5, 0, "eyes open"), (20.25, 19.75, "seizure")]
    eeg = synthesize(LABELS, 256, 40, seed=1)
    original = read_recording(write_edf(tmp_path / "in.edf", LABELS, 256, eeg, events))
    (data := tmp_path / "data").mkdir()
    with replaying(original.path) as name, recording_of(data, name) as (done, _):
        path = done.result(60).path

    [entry] = scan_folder(data).entries
    assert (entry.subject, entry.recording.path) == ("p01", path)
    assert entry.recording.events == original.events
    np.testing.assert_allclose(samples_of(entry.recording), samples_of(original), atol=0.02)
    header = edfio.read_bdf(path)
    assert header.local_patient_identification == "X X X X"
    assert header.local_recording_identification == "Startdate X X X X"


def test_markers_stay_on_their_sample_through_drift_and_a_gap(tmp_path):
    amplifier, eeg = Amplifier(LABELS), synthesize(LABELS, 100, 60, seed=2)
    stream = pylsl.StreamInfo(unique_name(), "Markers", 1, 0, "int32", "keypad")
    keypad = pylsl.StreamOutlet(stream)
    with recording_of(tmp_path, amplifier.name, markers_name=stream.name(), duration_s=50) as call:
        amplifier.await_consumer()
        keypad.push_sample([7], amplifier.clock + 2500 / 98)
        keypad.push_sample([8], amplifier.clock + 4000 / 98 + 10)
        keypad.push_sample([9], amplifier.clock + 1000)
        amplifier.send(eeg[:, :3000], true_rate_hz=98)
        amplifier.clock += 10
        amplifier.send(eeg[:, 3000:], true_rate_hz=98)
        recorded = call[0].result(60)

    recording = read_recording(recorded.path)
    assert (recorded.duration_s, recorded.gaps) == (50, 1)
    assert [block.start_s for block in recording.blocks() if block.after_gap] == [
        pytest.approx(40, abs=0.01)
    ]
    assert [(event.label, event.onset_s) for event in recording.events] == [
        ("7", pytest.approx(25, abs=0.02)),
        ("8", pytest.approx(50, abs=0.02)),
    ]


def test_a_recording_is_not_used_until_stopped_and_never_replaces_another(tmp_path):
    (tmp_path / "p01").mkdir()
    (earlier := tmp_path / "p01" / "p01_001.bdf").write_text("mine")
    amplifier = Amplifier(LABELS)
    with recording_of(tmp_path, amplifier.name) as (done, stop):
        amplifier.await_consumer()
        amplifier.send(synthesize(LABELS, 100, 300, seed=3))
        wait_for(lambda: (tmp_path / "p01" / "p01_002.bdf").exists())
        assert "still being recorded" in scan_folder(tmp_path).skipped[1].reason
        stop.set()
        recorded = done.result(60)
    assert sorted(earlier.parent.iterdir()) == [earlier, recorded.path]
    assert read_recording(recorded.path).duration_s >= recorded.duration_s > 0
    assert earlier.read_text() == "mine"


def test_the_sites_unit_and_channel_map_are_not_applied_a_second_time_on_reading(tmp_path):
    options = ReadOptions(unit="V", channels={"C3": "C4", "C4": "C3"})
    amplifier, eeg = Amplifier(LABELS), synthesize(LABELS, 100, 5, seed=4)
    with recording_of(tmp_path, amplifier.name, site_options=options, duration_s=5) as (done, _):
        amplifier.await_consumer()
        amplifier.send(eeg / 1e6)
        recording = read_recording(done.result(60).path, options)
    assert [channel.electrode for channel in recording.channels] == ["C4", "C3", "Cz"]
    np.testing.assert_allclose(samples_of(recording), eeg, atol=0.02)


def test_a_stream_that_sends_nothing_leaves_nothing_behind(tmp_path):
    amplifier = Amplifier(LABELS)
    with pytest.raises(NasionError, match="no samples"), recording_of(tmp_path, amplifier.name):
        amplifier.await_consumer()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("subject", ["", "..", "../x", "a/b", "a\\b", ".p", "p.", "NUL", "p" * 65])
def test_a_subject_that_is_no_safe_folder_name_is_refused(tmp_path, subject):
    with pytest.raises(InputError, match="subject's folder"):
        record_stream(tmp_path, "any", subject, wait_s=1, stop=None)


def test_a_long_recording_is_cut_into_files_that_each_get_their_part_of_an_event(tmp_path):
    eeg = synthesize(LABELS, 256, 30, seed=1)
    original = read_recording(write_edf(tmp_path / "in.edf", LABELS, 256, eeg, [(8, 18, "sz")]))
    (data := tmp_path / "data").mkdir()
    storage = Storage(file_minutes=0.2)
    with (
        replaying(original.path, speed=20) as name,
        recording_of(data, name, storage=storage) as call,
    ):
        assert call[0].result(60).files == 3
    parts = [entry.recording for entry in scan_folder(data).entries]
    assert [part.events for part in parts] == [
        (Event(8, 4, "sz"),),
        (Event(0, 12, "sz"),),
        (Event(0, 2, "sz"),),
    ]
    np.testing.assert_allclose(
        np.hstack([*map(samples_of, parts)]), samples_of(original), atol=0.02
    )


def test_kill_9_loses_under_two_seconds_and_turns_no_seizure_into_background(tmp_path):
    site, amplifier = new_site(tmp_path, subjects=0), Amplifier(LABELS)
    site.data.mkdir()
    keypad = pylsl.StreamOutlet(
        pylsl.StreamInfo(f"{amplifier.name}-markers", "Markers", 1, 0, "string", "k")
    )
    eeg, file = synthesize(LABELS, 100, 22, seed=3), site.data / "p01" / "p01_001.bdf"
    words = ["site", "record", site.path, "--stream", amplifier.name, "--subject=p01", "--wait=60"]
    with running(*words, log=tmp_path / "log") as recorder:
        amplifier.await_consumer()
        keypad.push_sample(["seizure_start"], amplifier.clock + 10)
        amplifier.send(eeg[:, :1900])
        wait_for(file.exists)
        for part in np.split(eeg[:, 1900:], 30, axis=1):
            amplifier.send(part)
            time.sleep(0.1)
        recorder.kill()
        recorder.wait()
    raw = mne.io.read_raw_bdf(file, verbose="warning")
    assert raw.n_times >= 2000
    np.testing.assert_allclose(raw.get_data() * 1e6, eeg[:, : raw.n_times], atol=0.02)
    [entry] = scan_folder(site.data).entries
    found = label_windows(entry.recording.events, load_study("seizure"), np.array([0, 12]))
    assert found.tolist() == [0, NO_CLASS]


def test_at_the_quota_recording_stops_and_keeps_what_it_has(tmp_path):
    amplifier, storage = Amplifier(LABELS), Storage(quota_gb=2e-5)
    with (
        pytest.raises(NoRoom, match=r"quota.* s were saved"),
        recording_of(tmp_path, amplifier.name, storage=storage) as (done, _),
    ):
        amplifier.await_consumer()
        amplifier.send(synthesize(LABELS, 100, 5, seed=3))
        wait_for(lambda: any(tmp_path.glob("*/*.bdf")))
        amplifier.send(synthesize(LABELS, 100, 60, seed=3))
        done.exception(60)
    assert 5 <= scan_folder(tmp_path).entries[0].recording.duration_s <= 14


def test_overwriting_takes_only_the_oldest_recordings_that_nobody_has_touched(tmp_path):
    names = ["p01/p01_001.bdf", *(f"unnamed-a/unnamed-a_00{n}.bdf" for n in (1, 2, 3))]
    for file in (files := [tmp_path / name for name in names]):
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(bytes(1000))
    files[1].with_name("unnamed-a_001_events.tsv").write_text("onset")
    (quota := Quota(tmp_path, Storage(quota_gb=4.5e-6, overwrite=True))).recount()
    quota.claim(1000)
    assert [file.exists() for file in files] == [True, True, False, True]
    with pytest.raises(NoRoom):
        quota.claim(3000)
    assert files[0].exists() and files[1].exists()
