import csv
import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from typer.testing import CliRunner

from nasion.cli import build_app
from nasion.inspection.plot import page_of
from nasion.report.head_plot import draw_head, project
from nasion_edge.channels.channel import Channel
from nasion_edge.recordings.archive.folder import read_recording
from nasion_protos.base.electrodes import positions
from nasion_protos.base.errors import InputError
from tests.support.commands import nasion
from tests.support.labelled_files import write, write_eeg
from tests.support.lsl_streams import Amplifier


def inspect(*arguments):
    """The command's output, without the cost of a new process."""
    words = ["inspect", *map(str, arguments)]
    result = CliRunner().invoke(build_app(), words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def findings(*arguments):
    return json.loads(inspect(*arguments, "--json"))


@pytest.fixture
def site(tmp_path):
    eeg = partial(write_eeg, rate_hz=256)
    eeg(tmp_path / "anna" / "a.edf", 123, events=[(30, 60, "Seizure"), (5, 0, "blink")])
    eeg(tmp_path / "anna" / "b.edf", 63, labels=["C4", "Cz", "C3", "ECG"])
    eeg(tmp_path / "ben" / "c.edf", 63, labels=["C3-P3", "C4-P4"], events=[(32, 0, "sz")])
    write(tmp_path / "ben" / "broken.edf", "junk")
    return tmp_path


def test_a_file_is_described_in_the_documented_form(tmp_path):
    labels = ["EEG T3-Cz", "ECG"]
    path = write_eeg(tmp_path / "a.edf", 60, labels=labels, events=[(1.5, 2, "sz")])
    found = json.loads(nasion("inspect", path, "--json").stdout)
    assert (found["rate_hz"], found["duration_s"]) == (32, 60)
    assert found["events"] == [{"onset": 1.5, "duration": 2, "label": "sz"}]
    keys = ("label", "electrode", "reference", "used")
    described = [tuple(channel[key] for key in keys) for channel in found["channels"]]
    assert described == [("EEG T3-Cz", "T7", "Cz", True), ("ECG", None, None, False)]
    assert found["channels"][0]["sd_uv"] == pytest.approx(20, rel=0.05)


def test_a_label_of_the_channel_map_that_matches_nothing_is_named(tmp_path):
    path = write_eeg(tmp_path / "anna" / "a.edf", 60, labels=["EEG C3", "EEG C4"])
    write(tmp_path / "nasion.toml", '[channels]\nC3 = "P3"\n"eeg c4" = "P4"')
    for place in (path, tmp_path):
        assert 'labels that are not here: "C3". ' in findings(place)["notes"][0]


def test_a_recording_that_a_study_would_pass_over_is_named(tmp_path):
    path = write_eeg(tmp_path / "anna" / "a.edf", 60)
    for top_hz, is_unfit in [(40, True), (12, False)]:
        study = write(tmp_path / "s.toml", f'task = "seizure"\nsignal.band_hz = [1, {top_hz}]')
        for place in (path, tmp_path):
            assert ("32 Hz is too slow" in inspect(place, "--study", study)) == is_unfit
        classes = findings(tmp_path, "--study", study)["study"]["classes"]
        assert (classes["background"]["windows"] == 0) == is_unfit


def test_a_reference_that_all_channels_share_is_named_once(tmp_path):
    write_eeg(tmp_path / "a.edf", 60, labels=["C3-LE", "C4-LE", "T3-LE"])
    assert "  C3 C4 T7, against linked-ears\n" in inspect(tmp_path)


def test_a_file_without_usable_eeg_is_described_and_options_mend_it(tmp_path):
    path = write_eeg(tmp_path / "a.edf", 60, labels=["Ch1", "Ch2"])
    assert "Not usable as it is" in inspect(path, "--study", "seizure")
    channels = write(tmp_path / "map.csv", "Ch1;C3\nCh2;P3")
    labels = write(tmp_path / "march.csv", "start,end,label\n1,3,sz")
    found = findings(path, "--channels", channels, "--unit", "mV", "--labels", labels)
    assert [channel["electrode"] for channel in found["channels"]] == ["C3", "P3"]
    assert found["channels"][0]["sd_uv"] == pytest.approx(20_000, rel=0.05)
    assert (found["unusable"], len(found["events"])) == (None, 1)


def test_a_folder_is_summed_up_for_a_study(site):
    found = findings(site, "--study", "seizure")
    assert [(s["subject"], s["recordings"]) for s in found["subjects"]] == [("anna", 2), ("ben", 1)]
    assert found["hours"] == pytest.approx(249 / 3600, abs=1e-6)
    assert [montage["recordings"] for montage in found["montages"]] == [2, 1]
    assert found["montages"][1]["coverage"]["present"] == ["C3-P3", "C4-P4"]
    assert [each["path"] for each in found["skipped"]] == ["ben/broken.edf"]
    assert found["study"]["classes"] == {
        "background": {"minutes": 2.5, "windows": 150, "recordings": 3},
        "seizure": {"minutes": 1.0, "windows": 60, "recordings": 1},
    }
    assert found["study"]["unmatched"] == {"blink": 1, "sz (no duration)": 1}


def test_the_summary_tells_a_technician_what_to_mend(site):
    text = inspect(site, "--study", "seizure")
    assert "2 subjects, 3 recordings, 0.07 hours, 1 skipped" in text
    assert "Gives 2 of the study's 18 channels" in text
    assert 'have no length: "sz" × 1' in text
    assert "ben/broken.edf: 4 bytes are too few" in text
    assert "No window is rest or arithmetic" in inspect(site, "--study", "workload")


def test_a_folder_with_nothing_usable_lists_the_reasons_and_fails(tmp_path):
    write(tmp_path / "broken.edf", "junk")
    result = nasion("inspect", tmp_path, expect=2)
    assert "broken.edf" in result.stdout
    assert "no recording can be used" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Give one thing"),
        (["{}", "--stream", "x"], "Give one thing"),
        (["{}", "--plot"], "Give a file"),
        (["{}/anna/a.edf", "--out", "x.png"], "Add --plot"),
        (["{}/anna/a.edf", "--plot", "--out", "{}/x.edf"], "ends in .png"),
        (["{}/anna/a.edf", "--plot", "--start", "500"], "from 0 to 123"),
        (["{}/anna/a.edf", "--rate", "0"], "above zero"),
        (["{}/absent.edf"], "absent.edf"),
    ],
)
def test_bad_usage_says_what_to_do(site, arguments, message):
    with pytest.raises(InputError, match=message):
        inspect(*(word.format(site) for word in arguments))


def test_an_events_text_cannot_steer_the_terminal_or_the_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write_eeg(tmp_path / "data" / "a.edf", 20, events=[(1, 2, "\x1b[2J $\\x{$ 発作")])
    assert "\\x1b[2J $\\x{$ 発作" in inspect(path, "--plot")
    assert imread(tmp_path / "a.png").std() > 0


def test_the_plot_shows_the_samples_at_their_times(tmp_path):
    recording = read_recording(write_eeg(tmp_path / "a.edf", 60))
    expected = next(recording.blocks()).samples[1, 20 * 32 : 30 * 32]
    traces = page_of(recording, 20).axes[0]
    times_s, heights = traces.lines[1].get_data()
    assert "100 µV between rows" in traces.get_title(loc="left")
    np.testing.assert_allclose(times_s, 20 + np.arange(320) / 32)
    np.testing.assert_allclose((heights + 1) * 100, expected - np.median(expected), atol=1e-3)


def test_the_head_is_seen_from_above_with_the_nose_up():
    places = np.array([positions()[name] for name in ("Cz", "Fpz", "T7", "C4")])
    np.testing.assert_allclose(project(places), [[0, 0], [0, 1], [-1, 0], [0.5, 0]], atol=1e-9)
    ax = Figure().subplots()
    draw_head(
        ax, [Channel("a", "C3", "P3"), Channel("b", "O2"), Channel("c", "Fz", left_out="bad")]
    )
    assert {text.get_text() for text in ax.texts} == {"C3", "P3", "O2", "L", "R"}
    assert len(ax.lines) == 1


def test_a_stream_is_described():
    amplifier = Amplifier(["Fp1", "T3", "AUX"])
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(findings, "--stream", amplifier.name, "--timeout", 60)
        amplifier.await_consumer()
        amplifier.send(np.random.default_rng(0).normal(0, 20, (3, 400)).astype(np.float32))
    assert result.result()["rate_hz"] == 100
    assert [each["electrode"] for each in result.result()["channels"]] == ["Fp1", "T7", None]


def test_every_public_sample_file_is_described_as_its_index_says(real_data):
    with (real_data / "formats" / "INDEX.tsv").open(encoding="utf-8") as index:
        rows = list(csv.DictReader(index, delimiter="\t"))
    assert rows
    for row in rows:
        found = findings(real_data / "formats" / row["file"])
        # For a file of several streams, the index has a value for each.
        columns = (row[key].split("|") for key in ("channels", "rate_hz", "duration_s"))
        # Some of its durations end at the start of the last sample, and some at its end.
        slack_s = 0.05 + 1 / found["rate_hz"]
        assert any(
            len(found["channels"]) == int(channels)
            and found["rate_hz"] == pytest.approx(float(rate_hz), rel=0.002)
            and found["duration_s"] == pytest.approx(float(duration_s), rel=0.001, abs=slack_s)
            for channels, rate_hz, duration_s in zip(*columns, strict=True)
        ), (row, len(found["channels"]), found["rate_hz"], found["duration_s"])
