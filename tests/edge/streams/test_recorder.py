import edfio
import numpy as np
import pylsl
import pytest

from nasion.demo.synthetic import synthesize
from nasion_edge.recordings.folder import read_recording, scan_folder
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.streams.recorder import record_stream
from nasion_protos.errors import InputError, NasionError
from tests.commands import wait_for
from tests.lsl_streams import Amplifier, in_background, replaying, unique_name
from tests.synthetic_sites import write_edf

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


def test_a_recording_is_hidden_until_stopped_and_never_replaces_another(tmp_path):
    (tmp_path / "p01").mkdir()
    (earlier := tmp_path / "p01" / "p01_001.bdf").write_text("mine")
    amplifier = Amplifier(LABELS)
    with recording_of(tmp_path, amplifier.name) as (done, stop):
        amplifier.await_consumer()
        amplifier.send(synthesize(LABELS, 100, 300, seed=3))
        wait_for(lambda: any(path.stat().st_size for path in tmp_path.glob("p01/.*")))
        assert not scan_folder(tmp_path).entries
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
