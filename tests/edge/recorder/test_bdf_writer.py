import mne
import numpy as np
import pyedflib
import pytest

from nasion_edge.recorder.bdf_writer import BdfWriter
from nasion_edge.recordings.archive.folder import read_recording
from nasion_edge.recordings.recording import PADDING_LABEL, Event

LABELS = ["C3", "C4", "Cz"]


def write(path, samples, rate_hz, events=()):
    writer = BdfWriter(path, LABELS, rate_hz)
    for chunk in np.array_split(samples, 7, axis=1):
        writer.write(chunk)
    for event in events:
        writer.annotate(event)
    writer.finish()
    return path


def noise(count):
    return np.random.default_rng(0).normal(0, 30, (3, count))


def test_two_other_readers_get_the_samples_and_events_whatever_the_offset(tmp_path):
    samples = noise(1100) + np.array([[0], [-700_000], [35_000]])
    path = write(tmp_path / "a.bdf", samples, 250, [Event(1.5, 2, "crise é\x14")])

    raw = mne.io.read_raw_bdf(path, verbose="error")
    np.testing.assert_allclose(raw.get_data()[:, :1100] * 1e6, samples, atol=0.02)
    assert list(raw.annotations.description[:2]) == ["crise é ", PADDING_LABEL]
    assert list(raw.annotations.onset[:2]) == [1.5, 4.4]
    with pyedflib.EdfReader(str(path)) as reader:
        np.testing.assert_allclose(reader.readSignal(1)[:1100], samples[1], atol=0.02)


@pytest.mark.parametrize("rate_hz", [173.61, 512.5, 2048])
def test_any_rate_is_kept(tmp_path, rate_hz):
    recording = read_recording(write(tmp_path / "a.bdf", noise(5000), rate_hz))
    assert recording.rate_hz == pytest.approx(rate_hz, rel=1e-6)


def test_more_events_than_the_last_record_holds_are_all_written(tmp_path):
    events = [Event(n / 100, 0, f"stimulus {n}") for n in range(200)]
    recording = read_recording(write(tmp_path / "a.bdf", noise(200), 100, events))
    assert [event for event in recording.events if event.label != PADDING_LABEL] == events


def test_a_clock_that_jumped_back_still_breaks_the_recording(tmp_path):
    writer = BdfWriter(path := tmp_path / "a.bdf", LABELS, 100)
    writer.write(noise(250))
    writer.skip_to(2.5)
    writer.write(noise(200))
    writer.finish()
    blocks = [(block.start_s, block.after_gap) for block in read_recording(path).blocks()]
    assert blocks == [(0, False), (pytest.approx(3.01), True)]


def test_missing_values_repeat_the_last_one(tmp_path):
    samples = noise(300)
    samples[0, 100:200] = np.nan
    [block] = read_recording(write(tmp_path / "a.bdf", samples, 100)).blocks()
    np.testing.assert_allclose(block.samples[0, 100:200], samples[0, 99], atol=0.02)


def test_the_file_is_valid_after_every_write_and_says_what_is_under_way(tmp_path):
    writer = BdfWriter(path := tmp_path / "a.bdf", LABELS, 100)
    writer.write(noise(50))
    for second in range(1, 6):
        writer.pinned = [Event(1.5, 0, "seizure_start")] * (second in (2, 3))
        if second == 4:
            writer.annotate(Event(1.5, 2, "seizure"))
        writer.write(noise(100))
        with pyedflib.EdfReader(str(path)) as strict:
            assert strict.datarecords_in_file == second
            texts = [*strict.readAnnotations()[2]]
        assert texts == {1: [], 2: ["seizure_start"], 3: ["seizure_start"]}.get(second, ["seizure"])
