import shutil

import mne
import numpy as np
import pytest
from eeglabio.epochs import export_set

from nasion_edge.recordings.archive.folder import read_recording
from nasion_edge.recordings.formats import source
from nasion_edge.recordings.reading import recording_paths
from nasion_protos.base.errors import InputError
from tests.support import format_writers as write
from tests.support.format_writers import (
    EVENT,
    RATE_HZ,
    WRITERS,
    events_of,
    noise,
    opened,
    samples_of,
)

each_format = pytest.mark.parametrize("name", WRITERS)


def starts_of(recording):
    return [round(b.start_s, 3) for n, b in enumerate(recording.blocks()) if b.after_gap or not n]


def edit(path, old, new):
    assert old in path.read_text("utf-8")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


@each_format
def test_every_format_gives_the_signal_that_was_saved(tmp_path, name, monkeypatch, capsys):
    monkeypatch.setattr(source, "_VALUES_PER_BLOCK", 1700)
    samples = noise()
    path = WRITERS[name](tmp_path / name, samples)
    capsys.readouterr()
    recording = opened(path)
    assert [c.electrode for c in recording.used_channels] == ["Fp1", "Fz", "C3", "T7", "O2"]
    assert (recording.rate_hz, recording.duration_s, recording.notes) == (RATE_HZ, 6, ())
    assert len(list(recording.blocks())) > 2
    np.testing.assert_allclose(samples_of(recording), samples, atol=0.051)
    np.testing.assert_allclose(recording.sd_uv(), samples.std(axis=1), atol=0.01)
    instant = [(EVENT[0], 0, EVENT[2])]
    expected = {"night.data": [], "night.eeg": instant, "night.xdf": instant}.get(name, [EVENT])
    assert events_of(recording) == expected
    assert set(recording.files) == set(tmp_path.iterdir())
    assert recording_paths(tmp_path.iterdir()) == [path]
    assert capsys.readouterr().out == ""


@each_format
def test_endings_are_read_in_any_letter_case(tmp_path, name):
    recording = opened(WRITERS[name](tmp_path / name, noise()))
    before = samples_of(recording), recording.events
    for file in list(tmp_path.iterdir()):
        stem, _, ending = file.name.partition(".")
        file.rename(file.with_name(f"{stem}.{ending.swapcase()}"))
    (path,) = recording_paths(tmp_path.iterdir())
    np.testing.assert_array_equal(samples_of(opened(path)), before[0])
    assert opened(path).events == before[1]


@each_format
def test_a_given_unit_replaces_the_one_that_the_file_states(tmp_path, name):
    path = WRITERS[name](tmp_path / name, noise())
    factor = 1e-3 if ".fif" in name else 1e3  # FIF is in volts, the others here in microvolts
    np.testing.assert_allclose(
        samples_of(opened(path, unit="mV")), factor * samples_of(opened(path))
    )


@each_format
def test_a_copy_that_is_cut_short_is_refused_or_says_so(tmp_path, name):
    samples = noise()
    path = WRITERS[name](tmp_path / name, samples)
    largest = max(tmp_path.iterdir(), key=lambda file: file.stat().st_size)
    content = largest.read_bytes()
    for size in (0, 3, 201, 1001, len(content) // 2 | 1, len(content) * 9 // 10 | 1):
        largest.write_bytes(content[:size])
        try:
            recording = opened(path)
            read = samples_of(recording)
        except InputError as error:
            assert name in str(error)
        else:
            assert "cut short" in " ".join(recording.notes)
            np.testing.assert_allclose(read, samples[:, : read.shape[1]], atol=0.051)


@each_format
def test_damaged_bytes_give_a_recording_or_one_message(tmp_path, name):
    path = WRITERS[name](tmp_path / name, noise(seconds=4))
    rng, refused = np.random.default_rng(1), 0
    for file in sorted(tmp_path.iterdir()):
        content = file.read_bytes()
        for length in (1, 1, 1, 4, 4, 30, 30, len(content)):
            at = rng.integers(np.clip(len(content) - length, 0, 1500) + 1)
            file.write_bytes(content[:at] + rng.bytes(length) + content[at + length :])
            try:
                recording = opened(path)
                samples_of(recording), recording.sd_uv()
            except InputError as error:
                assert str(tmp_path) in str(error)
                refused += 1
        file.write_bytes(content)
    assert refused


@each_format
def test_samples_that_vanish_after_opening_give_one_message(tmp_path, name):
    recording = opened(WRITERS[name](tmp_path / name, noise()))
    largest = max(tmp_path.iterdir(), key=lambda file: file.stat().st_size)
    largest.write_bytes(largest.read_bytes()[: largest.stat().st_size // 2])
    with pytest.raises(InputError, match=name):
        samples_of(recording)


@pytest.mark.parametrize("name", ["night.vhdr", "pair.set", "night.lay", "night.data"])
def test_a_missing_part_is_named(tmp_path, name):
    path = WRITERS[name](tmp_path / name, noise())
    part = opened(path).files[1]
    part.unlink()
    with pytest.raises(InputError, match=f'"{part.name}", is not in the same folder'):
        opened(path)


def test_a_folder_lists_each_recording_once_and_nothing_else(tmp_path):
    for name in ("night.edf", "night.vhdr", "night_raw.fif", "night.csv", "pair.set"):
        WRITERS[name](tmp_path / name, noise())
    write.csv(tmp_path / "day.csv", noise())
    write.edf(tmp_path / "scored.edf", [], labels=())
    shutil.copy(tmp_path / "night.vhdr", tmp_path / "night copy.vhdr")
    shutil.copy(tmp_path / "night_raw.fif", tmp_path / "night-epo.fif")
    rows = "".join(f"{n}\t4\t0.25\t0.75\n" for n in range(500))
    (tmp_path / "day_predictions.tsv").write_text(f"onset\tduration\tp_a\tp_b\n{rows}")
    (tmp_path / "labels.csv").write_text("file,start,end,label\n" + "1,2,3,1\n" * 300)
    (tmp_path / "map.csv").write_text("1,Fp1\n2,Fp2\n")
    (tmp_path / "README.txt").write_text("Recorded at 256 Hz.\n")
    (tmp_path / "._night.edf").write_bytes(b"\0\5\x16\7")
    (tmp_path / "ward.trc").write_bytes(b"* MICROMED")
    found = [path.name for path in recording_paths(tmp_path.iterdir())]
    assert found == ["day.csv", "night.edf", "pair.set", "ward.trc"]
    with pytest.raises(InputError, match=r"Micromed\) cannot be read.* as EDF"):
        opened(tmp_path / "ward.trc")


@pytest.mark.parametrize("version", [1, 2])
def test_gdf_agrees_with_mne(tmp_path, version):
    path = write.gdf(tmp_path / "a.gdf", noise(), version)
    raw = mne.io.read_raw_gdf(path, verbose="error")
    np.testing.assert_allclose(samples_of(opened(path)), raw.get_data() * 1e6, atol=1e-6)
    (annotation,) = raw.annotations
    assert events_of(opened(path)) == [tuple(annotation.values())[:3]]


def test_gdf_channels_keep_their_own_unit_and_rate(tmp_path):
    wave = 50 * np.sin(2 * np.pi * 7 * np.arange(1200) / RATE_HZ)
    path = write.gdf(tmp_path / "a.gdf", [wave] * 4 + [wave[::2]], version=1, unit="mV")
    assert np.abs(samples_of(opened(path)) - wave)[:, 50:-50].max() < 0.05


def test_brainvision_segments_keep_their_true_times_and_markers_follow(tmp_path):
    path = write.brainvision(tmp_path / "a.vhdr", noise())
    with path.with_suffix(".vmrk").open("a") as file:
        file.write("Mk8=New Segment,,1,1,0,20200131235959000000\n")
        file.write("Mk9=New Segment,,201,1,0,20200201000059000000\nMk10=Stimulus,S  1,9001,1,0\n")
    recording = opened(path)
    assert (starts_of(recording), recording.duration_s) == ([0, 60], 65)
    assert events_of(recording) == [(61, 1.5, "769"), (104, 0, "Stimulus/S  1")]
    assert str(recording.started_at) == "2020-01-31 23:59:59"


def test_brainvision_channels_keep_the_reference_that_the_header_gives(tmp_path):
    path = write.brainvision(tmp_path / "a.vhdr", noise())
    edit(path, "Ch3=C3,,", "Ch3=C3,P3,")
    assert [c.reference for c in opened(path).channels] == [None, None, "P3", None, None]


def test_brainvision_layouts_that_would_be_misread_are_refused(tmp_path):
    path = write.brainvision(tmp_path / "a.vhdr", noise())
    edit(path, "DataOrientation=MULTIPLEXED", "DataOrientation=VECTORIZED\nDataPoints=1300")
    with pytest.raises(InputError, match="not of the size"):
        opened(path)
    edit(path, "[Binary Infos]", "[Binary Infos]\nUseBigEndianOrder=YES")
    with pytest.raises(InputError, match="little-endian"):
        opened(path)


def test_fif_types_bad_channels_and_skips_are_honoured(tmp_path):
    samples = noise()
    samples[4] = 0
    samples[4, 1000:1003] = 7e6
    raw = write.raw_array(samples, kinds=["eeg", "eeg", "eeg", "eog", "stim"])
    raw.info["bads"] = ["FZ"]
    raw.annotations.append(raw.first_time + 4, 1, "BAD_ACQ_SKIP")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    recording = opened(tmp_path / "a_raw.fif")
    assert [c.label for c in recording.used_channels] == ["Fp1", "C3"]
    assert starts_of(recording) == [0, 5]
    assert samples_of(recording).shape == (2, 1000)
    assert events_of(recording) == [EVENT, (5, 0, "7")]


def test_a_split_fif_is_one_recording_but_a_numbered_one_is_its_own(tmp_path):
    samples = noise(seconds=400)
    write.raw_array(samples).save(tmp_path / "a_raw.fif", split_size=2_100_000, verbose="error")
    for name in ("b_raw.fif", "b_raw-1.fif"):
        write.fif(tmp_path / name, noise())
    assert (tmp_path / "a_raw-1.fif").exists()
    found = recording_paths(tmp_path.iterdir())
    assert [path.name for path in found] == ["a_raw.fif", "b_raw-1.fif", "b_raw.fif"]
    np.testing.assert_allclose(samples_of(opened(found[0])), samples, atol=1e-4)
    (tmp_path / "a_raw-1.fif").unlink()
    with pytest.raises(InputError, match=r"a_raw-1\.fif"):
        opened(found[0])


def test_eeglab_epochs_agree_with_mne_and_no_block_spans_two(tmp_path):
    path, epochs = tmp_path / "a.set", noise().reshape(5, 3, 400).swapaxes(0, 1)
    events = np.array([[0, 0, 1], [400, 0, 2], [800, 0, 1]])
    names, codes = list(write.LABELS), {"left": 1, "right": 2}
    export_set(str(path), epochs * 1e-6, RATE_HZ, events, 0, 1.995, names, codes)
    recording = opened(path)
    theirs = mne.read_epochs_eeglab(path, verbose="error")
    ours = [block.samples for block in recording.blocks()]
    np.testing.assert_allclose(ours, theirs.get_data() * 1e6, atol=1e-4)
    assert starts_of(recording) == [0, 2, 4]
    assert [e.label for e in recording.events] == ["left", "right", "left"]
    np.testing.assert_allclose([e.onset_s for e in recording.events], theirs.events[:, 0] / RATE_HZ)


def test_eeglab_boundaries_break_the_signal_and_numbers_are_labels(tmp_path):
    events = [("boundary", 600.5, 90), (12.0, 801, np.array([]))]
    recording = opened(write.eeglab_pair(tmp_path / "a.set", noise(), events))
    assert starts_of(recording) == [0, 3]
    assert events_of(recording) == [(4, 0, "12")]


def test_persyst_pauses_keep_their_length_across_midnight(tmp_path):
    times = "[SampleTimes]\n0=86398\n200=86399\n300=9.5\n"
    recording = opened(write.persyst(tmp_path / "a.lay", noise(), times))
    assert starts_of(recording) == [0, 11.5]
    assert events_of(recording) == [(12, 1.5, "769")]


def test_persyst_comments_past_the_end_are_counted(tmp_path):
    path = write.persyst(tmp_path / "a.lay", noise())
    edit(path, "[Comments]\n", "[Comments]\n99,1,0,100,late\n")
    assert read_recording(path).notes[0].startswith("1 event lies outside the recording")


def test_xdf_markers_keep_to_their_samples_through_drift_jitter_and_a_gap(tmp_path):
    true_s = 1000 + np.arange(12_000) / (RATE_HZ * 1.005)
    true_s[6000:] += 30
    stamps_s = true_s + np.random.default_rng(0).normal(0, 0.002, len(true_s))
    markers = [(true_s[4000], "before"), (true_s[9000], "after")]
    recording = opened(write.xdf(tmp_path / "a.xdf", noise(seconds=60), stamps_s, markers))
    _, restart_s = starts_of(recording)
    assert restart_s == pytest.approx(true_s[6000] - 1000, abs=0.01)
    onsets_s = [event.onset_s for event in recording.events]
    assert onsets_s == pytest.approx([20, restart_s + 15], abs=0.5 / RATE_HZ)


def test_xdf_with_two_eeg_streams_is_refused_with_their_names(tmp_path):
    path = write.xdf(tmp_path / "a.xdf", noise())
    second = write.xdf_header(3, "next bed", "EEG", "int8", 100, ["Cz"])
    path.write_bytes(path.read_bytes() + second + write.xdf_chunk(3, 3, b"\1\1\0\5"))
    with pytest.raises(InputError, match='"amplifier", "next bed"'):
        opened(path)
