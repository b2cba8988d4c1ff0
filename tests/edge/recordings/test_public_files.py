"""The test files of other EEG readers, held against those readers."""

import csv
import json
from functools import partial

import mne
import numpy as np
import pyedflib
import pytest
import pyxdf

from nasion_edge.recordings.reading import recording_paths
from nasion_protos.base.electrodes import positions
from tests.support.commands import nasion
from tests.support.format_writers import opened, samples_of

MNE_READERS = {
    ".edf": mne.io.read_raw_edf,
    ".bdf": mne.io.read_raw_bdf,
    ".vhdr": mne.io.read_raw_brainvision,
    ".fif": mne.io.read_raw_fif,
    ".data": partial(mne.io.read_raw_nicolet, ch_type="eeg"),
}
# MNE raises every channel to the highest rate, whether it is EEG or not.
MIXED_RATES = ("short_psg", "test_uneven_samp", "test_generator")


@pytest.fixture(scope="module")
def index(real_data):
    with (real_data / "formats/INDEX.tsv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return {real_data / "formats" / row["file"]: row for row in rows}


def all_named(path):
    """The recording with each of its voltages used, and the places of those channels."""
    recording = opened(path)
    labels = [channel.label for channel in recording.channels]
    voltages = [label for label, sd in zip(labels, recording.sd_uv(), strict=True) if sd]
    names = dict(zip(voltages, positions(), strict=False))
    recording = opened(path, channels=dict.fromkeys(labels, "") | names)
    return recording, [at for at, channel in enumerate(recording.channels) if channel.used]


def test_every_file_has_the_channels_rate_and_duration_of_the_index(index):
    for path, row in index.items():
        recording = opened(path)
        columns = (
            map(float, row[name].split("|")) for name in ("channels", "rate_hz", "duration_s")
        )
        # For XDF the index has each stream, from its first stamp to its last.
        slack_s = 0.01 + (path.suffix == ".xdf") * max(0.2, 1 / recording.rate_hz)
        assert any(
            (count, rate_hz) == (len(recording.channels), recording.rate_hz)
            and abs(recording.duration_s - duration_s) <= slack_s
            for count, rate_hz, duration_s in zip(*columns, strict=True)
        ), path


def test_a_folder_of_them_lists_each_but_the_headers_that_share_samples(index, real_data):
    files = (file for file in (real_data / "formats").rglob("*") if file.is_file())
    shared = {"test_units.vhdr", "testv2.vhdr"}
    assert set(recording_paths(files)) == {path for path in index if path.name not in shared}


def test_microvolts_and_events_agree_with_mne(index):
    for path in index:
        if path.suffix not in MNE_READERS or path.name.startswith(MIXED_RATES):
            continue
        raw = MNE_READERS[path.suffix](path, verbose="error")
        recording, places = all_named(path)
        theirs = raw.get_data(places, verbose="error") * 1e6
        np.testing.assert_allclose(samples_of(recording), theirs, 1e-6, 1e-6, err_msg=str(path))

        # MNE drops the markers past the end, and keeps New Segment, which for us is a gap.
        ours = [event for event in recording.events if event.onset_s < recording.duration_s]
        marks = [mark for mark in raw.annotations if "New Segment" not in mark["description"]]
        assert len(ours) == len(marks), path
        for event, mark in zip(ours, marks, strict=True):
            assert event.label == mark["description"].removeprefix("Comment/")
            assert event.onset_s == pytest.approx(mark["onset"], abs=1e-6)
            assert event.duration_s == pytest.approx(mark["duration"], abs=1.01 / recording.rate_hz)


@pytest.mark.parametrize(
    "name", ["bdf/mne/test.bdf", "bdf/mne/test_bdf_stim_channel.bdf", "fif/test_bin_raw.fif"]
)
def test_trigger_channels_agree_with_mne(real_data, name):
    path = real_data / "formats" / name
    raw = MNE_READERS[path.suffix](path, verbose="error")
    found = mne.find_events(raw, consecutive=True, shortest_event=1, mask=0xFFFF, verbose="error")
    ours = [(round(e.onset_s * raw.info["sfreq"]), int(e.label)) for e in opened(path).events]
    assert ours == [(sample - raw.first_samp, code) for sample, _, code in found]


def test_channels_of_mixed_rates_agree_with_pyedflib_at_their_own(index):
    for path in (path for path in index if path.name.startswith(MIXED_RATES)):
        with pyedflib.EdfReader(str(path)) as file:
            for at, label in enumerate(file.getSignalLabels()):
                if scale := {"uV": 1, "V": 1e6}.get(file.getPhysicalDimension(at)):
                    others = dict.fromkeys(file.getSignalLabels(), "")
                    recording = opened(path, channels=others | {label: "Cz"})
                    theirs = file.readSignal(at) * scale
                    assert recording.rate_hz == pytest.approx(file.getSampleFrequency(at))
                    np.testing.assert_allclose(samples_of(recording)[0], theirs, 1e-9, 1e-6)
                    assert opened(path).sd_uv()[at] == pytest.approx(theirs.std())


def test_xdf_markers_fall_on_the_samples_that_pyxdf_stamps_alike(real_data):
    # Its samples came at 93 Hz, not the stated 100, so times are compared as samples.
    path = real_data / "formats/xdf/clock_resets.xdf"
    (markers, eeg), _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    recording, _ = all_named(path)
    np.testing.assert_array_equal(samples_of(recording), eeg["time_series"].T)
    times_s = np.hstack(
        [b.start_s + np.arange(b.samples.shape[1]) / 100 for b in recording.blocks()]
    )
    expected_s = np.interp(markers["time_stamps"], eeg["time_stamps"], times_s)
    assert [[event.label] for event in recording.events] == markers["time_series"]
    np.testing.assert_allclose([event.onset_s for event in recording.events], expected_s, atol=0.05)
    assert "show 92.8" in recording.notes[0]


def test_openbci_and_muse_values_agree_with_numpy(index):
    for path in (path for path in index if path.suffix in (".txt", ".csv")):
        recording, places = all_named(path)
        top = 1 if path.suffix == ".csv" else 5 if "GUI" in path.name else 6
        columns = [place + 1 for place in places]
        theirs = np.loadtxt(path, delimiter=",", skiprows=top, usecols=columns)
        np.testing.assert_array_equal(samples_of(recording), theirs.T)
        if path.suffix == ".csv":
            codes = np.loadtxt(path, delimiter=",", skiprows=1, usecols=-1)
            ours = [(round(event.onset_s * 256), int(event.label)) for event in recording.events]
            assert ours == [(at, codes[at]) for at in np.flatnonzero(codes)]


def test_inspect_describes_a_file_with_no_usable_eeg(real_data):
    described = json.loads(
        nasion("inspect", real_data / "formats/edf/mne/test.edf", "--json").stdout
    )
    assert len(described["channels"]) == 139
    assert not any(channel["used"] or channel["electrode"] for channel in described["channels"])
