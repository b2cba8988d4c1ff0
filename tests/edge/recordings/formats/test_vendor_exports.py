"""Files as vendors' programs really write them, on noise."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from mne.io import read_raw_nicolet, read_raw_persyst
from numpy.testing import assert_allclose

from nasion_edge.recordings.options import ReadOptions
from tests.support import format_writers as write
from tests.support.format_writers import events_of, noise, opened, samples_of

INSIGHT = ["AF3", "T7", "Pz", "T8", "AF4"]


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def electrodes(recording):
    return [channel.electrode for channel in recording.used_channels]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "save", "peer"),
    [
        ("a.lay", write.persyst, read_raw_persyst),
        ("a.data", write.nicolet, lambda path: read_raw_nicolet(path, "eeg")),
    ],
)
def test_persyst_and_nicolet_samples_equal_mnes(tmp_path, name, save, peer):
    path = save(tmp_path / name, noise())
    path.write_bytes(path.read_bytes().replace(b"D:\\EEG\\", b""))
    recording, raw = opened(path), peer(path)
    assert_allclose(samples_of(recording), raw.get_data() * 1e6, atol=1e-4)
    assert recording.started_at == raw.info["meas_date"].replace(tzinfo=None)


@pytest.mark.parametrize(
    ("old", "new", "is_dated"),
    [
        (b"Sex=m\nHand=r\nBirthDate=01/02/80\n", b"", True),
        (b"01/02/80", b"01-FEB-199", True),
        (b"Sex=m\nHand=r", b"Sex=\nHand=?\nLast=M\xfcller\nsecond line of a remark", True),
        (b"2020.01.31", b"XX/XX/XXXX", False),
        (b"TestTime=23:59:58\n", b"", False),
    ],
)
def test_persysts_patient_fields_never_matter(tmp_path, capfd, old, new, is_dated):
    edit(path := write.persyst(tmp_path / "a.lay", noise()), old, new)
    recording = opened(path)
    assert (events_of(recording), recording.notes) == ([write.EVENT], ())
    assert (recording.started_at is not None) == is_dated
    assert capfd.readouterr() == ("", "")


def test_anonymised_nihon_kohden_and_nicolet_files_are_read(tmp_path):
    path = write.nihon_kohden(tmp_path / "a.EEG", noise())
    edit(path.with_suffix(".PNT"), b"20200131235958", b"X" * 14)
    assert (events_of(opened(path)), opened(path).started_at) == ([(2, 0, "769")], None)
    path = write.nicolet(tmp_path / "b.data", noise())
    edit(path.with_suffix(".head"), b"start_ts=2020-01-31", b"pat_id=\nstart_ts=xxxx-xx-xx")
    assert_allclose(samples_of(opened(path)), noise(), atol=0.051)


def with_event(folder, kind, text):
    if kind == "persyst":
        edit(path := write.persyst(folder / "a.lay", noise()), b",769", b"," + text)
    elif kind == "nihon kohden":
        path = write.nihon_kohden(folder / "a.EEG", noise())
        edit(path.with_suffix(".LOG"), b"769".ljust(20, b"\0"), text.ljust(20, b"\0"))
    elif kind == "brainvision":
        path = write.brainvision(folder / "a.vhdr", noise())
        path.with_suffix(".vmrk").write_bytes(b"[Marker Infos]\r\nMk1=Comment,%s,401,1,0" % text)
    else:
        path = write.edf(folder / "a.edf", noise(), events=[(2, 1, "q" * len(text))])
        edit(path, b"\x14" + b"q" * len(text), b"\x14" + text)
    return path


@pytest.mark.parametrize("kind", ["persyst", "nihon kohden", "brainvision", "edf"])
def test_event_texts_survive_any_code_page(tmp_path, kind):
    for number, (label, encoding, named) in enumerate(
        [
            ("crise généralisée", "cp1252", None),
            ("œil", "utf-8", None),
            ("発作表", "cp932", "cp932"),
        ]
    ):
        (folder := tmp_path / str(number)).mkdir()
        path = with_event(folder, kind, label.encode(encoding))
        recording = opened(path, encoding=named)
        assert ([event.label for event in recording.events], recording.notes) == ([label], ())
    assert 'encoding = "cp932"' in opened(path).notes[0]


@pytest.mark.parametrize("name", ["klingon", "utf-16", "hex"])
def test_an_encoding_must_be_a_code_page(name):
    with pytest.raises(ValueError, match="not a code page"):
        ReadOptions(encoding=name)


@pytest.mark.parametrize("samples_per_stamp", [1, 12])
def test_mind_monitors_rows_of_events_and_shared_times_are_read(tmp_path, samples_per_stamp):
    samples, began = noise(4, rate_hz=256) + 800, datetime(2020, 3, 1, 22, 10)
    lines = ["TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,AUX_RIGHT,HeadBandOn,Elements"]
    lines.append(f"{began}.000,,,,,,,,/muse/event/connected Muse-1")
    for at, row in enumerate(samples.T):
        stamp = began + timedelta(seconds=(at - at % samples_per_stamp) / 256)
        text = stamp.isoformat(" ", "milliseconds")
        lines.append(",".join([text, "0.5", *(f"{value:.2f}" for value in row), "810", "1"]))
        lines += [f"{text},,,,,,,,/Marker/1"] * (at == 512)
    (path := tmp_path / "muse.csv").write_text("\n".join(lines) + "\n")
    recording = opened(path)
    assert (electrodes(recording), recording.rate_hz) == (["TP9", "AF7", "AF8", "TP10"], 256)
    assert events_of(recording) == [(0, 0, "/muse/event/connected Muse-1"), (2, 0, "/Marker/1")]
    assert_allclose(samples_of(recording), samples, atol=0.006)


def emotiv_columns(kind):
    samples, count = noise(5, rate_hz=128) + 4200, 6 * 128
    marker, ramp = 7.0 * (np.arange(count) == 256), np.arange(count)
    if kind == "old":
        rest = {"RAW_CQ": ramp % 900, "GYROX": ramp + 1650, "MARKER": marker, "SYNC": ramp * 0}
    else:
        rest = {"MarkerIndex": marker / 7, "MarkerType": marker / 7, "MarkerValueInt": marker}
        rest |= {f"{what}_{name}": ramp * 0 + 4 for what in ("CQ", "EQ") for name in INSIGHT}
    own = dict(zip(INSIGHT, samples, strict=True))
    return samples, {"COUNTER": ramp % 128, "INTERPOLATED": ramp * 0} | own | rest


@pytest.mark.parametrize("kind", ["old", "new"])
@pytest.mark.parametrize("suffix", [".csv", ".edf"])
def test_emotivs_exports_give_their_channels_and_markers(tmp_path, kind, suffix):
    (samples, columns), path = emotiv_columns(kind), tmp_path / f"session{suffix}"
    table = np.array([*columns.values()], float)
    if suffix == ".edf":
        write.edf(path, table, [*columns], 128, events=())
    elif kind == "old":
        top = f"title:a, recorded:01.03.20 22.10.00, sampling:128, labels:{' '.join(columns)}"
        np.savetxt(path, table.T, "%.2f", ", ", header=f"{top}, chan:11, units:emotiv", comments="")
    else:
        names = ["Timestamp", "EEG.Counter", "EEG.Interpolated", *(f"EEG.{n}" for n in INSIGHT)]
        names += [name.replace("_", ".") for name in [*columns][7:]]
        top = "title:a, start timestamp:1623658701.49, sampling rate:eeg_128;mot_32, samples:768"
        rows = np.vstack([1623658701.49 + np.arange(768) / 128, table]).T
        np.savetxt(path, rows, "%.6f", ",", header=f"{top}\n{','.join(names)}", comments="")
    recording = opened(path)
    assert (electrodes(recording), recording.rate_hz, recording.notes) == (INSIGHT, 128, ())
    assert events_of(recording) == [(2, 0, "7")]
    assert_allclose(samples_of(recording), samples, atol=0.01)
