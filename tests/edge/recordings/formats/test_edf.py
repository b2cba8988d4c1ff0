import subprocess
import sys
import tracemalloc

import edfio
import numpy as np
import pytest

from nasion_edge.recordings.formats import source
from nasion_protos.base.errors import InputError
from tests.support import format_writers as write
from tests.support.format_writers import RATE_HZ, events_of, noise, opened, samples_of


def patched(path, at, field):
    content = path.read_bytes()
    path.write_bytes(content[:at] + field + content[at + len(field) :])
    return path


def signal(label, values, rate_hz, unit="uV", **options):
    return edfio.EdfSignal(values, rate_hz, label=label, physical_dimension=unit, **options)


def with_record_times(path, times, kind):
    write.edf(path, noise(), events=[(0.5, None, "long enough to leave room"), (4.5, 1, "late")])
    content = path.read_bytes().replace(b"EDF+C", kind).replace(b"+4.5\x15", b"+8.5\x15")
    for record, time in reversed(list(enumerate(times))):
        content = content.replace(b"+%d\x14\x14" % record, b"+%d\x14\x14" % time, 1)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("kind", [b"EDF+D", b"EDF+C"])
def test_a_recording_with_gaps_is_split_and_keeps_true_times(tmp_path, kind):
    recording = opened(with_record_times(tmp_path / "a.edf", [0, 1, 2, 7, 8, 9], kind))
    blocks = [(b.start_s, b.after_gap, b.samples.shape[1]) for b in recording.blocks()]
    assert blocks == [(0, False, 600), (7, True, 600)]
    assert recording.duration_s == 10
    assert events_of(recording)[1] == (8.5, 1, "late")
    assert ("calls the recording continuous" in recording.notes[0]) == (kind == b"EDF+C")


def test_discontinuous_records_that_run_backwards_are_refused(tmp_path):
    with pytest.raises(InputError, match="run backwards"):
        opened(with_record_times(tmp_path / "a.edf", [0, 1, 2, 9, 8, 7], b"EDF+D"))


def test_a_recording_that_is_still_being_written_gives_its_whole_records(tmp_path):
    path = patched(write.edf(tmp_path / "a.edf", noise()), 236, b"-1      ")
    path.write_bytes(path.read_bytes()[:-100])
    recording = opened(path)
    np.testing.assert_allclose(samples_of(recording), noise()[:, :1000], atol=0.01)
    assert "not closed" in recording.notes[0]


@pytest.mark.parametrize(
    ("at", "field", "cause"),
    [
        (252, b"9999", "9999 channels"),
        (252, b"2000", "ends inside the header"),
        (244, b"0       ", "duration of 0 s"),
        (244, b"1e-9    ", "the limit is 100,000 Hz"),
        (244, b"1e9     ", "the limit is a year"),
        (236, b"many    ", "number of records is 'many'"),
        (256 + 6 * 216, b"99999999", "ends before its first record"),
        (256 + 6 * 216, b"100     ", "annotations of record 1 are garbled"),
    ],
)
def test_a_false_header_is_refused_before_anything_is_allocated(tmp_path, at, field, cause):
    path = patched(write.edf(tmp_path / "a.edf", noise()), at, field)
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        opened(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


def test_a_header_that_claims_more_records_gives_those_that_are_there(tmp_path):
    recording = opened(patched(write.edf(tmp_path / "a.edf", noise()), 236, b"99999999"))
    assert recording.duration_s == 6
    assert "holds 6 of the 99,999,999 records" in recording.notes[0]


def test_slower_eeg_is_resampled_without_delay_ripple_or_block_edges(tmp_path, monkeypatch):
    def wave(rate_hz):
        return 2000 + 40 * np.sin(2 * np.pi * 11 * np.arange(20 * rate_hz) / rate_hz)

    rates_hz = {"C3": 100, "ECG": 1000, "C4": 256, "Cz": 128}
    edfio.Edf([signal(name, wave(hz), hz) for name, hz in rates_hz.items()]).write(
        tmp_path / "a.edf"
    )
    recording = opened(tmp_path / "a.edf")
    whole = samples_of(recording)
    monkeypatch.setattr(source, "_VALUES_PER_BLOCK", 1)
    assert recording.rate_hz == 256
    assert np.abs(whole - wave(256))[:, 64:-64].max() < 0.02
    np.testing.assert_allclose(samples_of(recording), whole, atol=1e-9)


def test_each_channel_has_its_own_unit_and_a_rate_need_not_be_whole(tmp_path):
    values = noise(1, 10, 173.6)[0]
    units = {"C3": ("V", 1e6), "C4": ("mV", 1e3), "Cz": ("", 1), "Pz": ("degC", 1)}
    signals = [signal(name, values / per, 173.6, unit) for name, (unit, per) in units.items()]
    edfio.Edf(signals, data_record_duration=5).write(tmp_path / "a.edf")
    recording = opened(tmp_path / "a.edf")
    assert recording.rate_hz == 173.6
    np.testing.assert_allclose(samples_of(recording), [values] * 3, atol=0.01)
    assert '"degC" is not a voltage' in recording.channels[3].left_out
    assert recording.sd_uv()[3] is None
    assert "µV is assumed" in recording.notes[0]


def test_a_wrong_unit_is_reported_and_the_override_mends_the_eeg_alone(tmp_path):
    labels = ("Fp1", "Fz", "C3", "T3", "ECG")
    path = write.edf(tmp_path / "a.edf", noise() * 1000, labels, unit="mV")
    assert "--unit uV" in opened(path).notes[0]
    mended = opened(path, unit="uV")
    assert mended.notes == ()
    assert mended.sd_uv() == pytest.approx([30] * 4 + [30_000], rel=0.1)


def test_trigger_pulses_are_instants_and_held_codes_are_spans(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_VALUES_PER_BLOCK", 1)
    codes = np.zeros(1200)
    codes[199:202], codes[202:204], codes[500:900] = 3, 200, 1
    signals = [signal("C3", noise()[0], RATE_HZ), signal("Trigger", codes, RATE_HZ, "")]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    assert events_of(opened(tmp_path / "a.edf")) == [
        (0.995, 0, "3"),
        (1.01, 0, "200"),
        (2.5, 2, "1"),
    ]


def test_status_codes_that_a_library_calibrated_are_not_read_as_bits(tmp_path):
    codes = np.zeros(1200)
    codes[200], codes[400] = 5, 255
    path = write.edf(tmp_path / "a.bdf", [noise()[0], codes], ["C3", "Status"], events=())
    assert events_of(opened(path)) == [(1, 0, "5"), (2, 0, "255")]


def test_memory_does_not_grow_with_the_length_of_a_recording(tmp_path):
    path = write.edf(tmp_path / "a.edf", noise(seconds=3000))
    tracemalloc.start()
    count = sum(block.samples.size for block in opened(path).blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * count / 3


def test_reading_edf_does_not_load_mne(tmp_path):
    script = (
        "import sys, pathlib; from nasion_edge.recordings.reading import open_recording;"
        "list(open_recording(pathlib.Path(sys.argv[1])).blocks()); sys.exit('mne' in sys.modules)"
    )
    path = write.edf(tmp_path / "a.edf", noise())
    subprocess.run([sys.executable, "-c", script, path], check=True)
