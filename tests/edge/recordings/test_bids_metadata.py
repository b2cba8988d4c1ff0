import json

import pytest

from nasion_protos.base.errors import InputError
from tests.support import format_writers as write
from tests.support.format_writers import noise, opened

TABLE = (
    "name\ttype\tunits\tstatus\nFp1\tEOG\tµV\tgood\nFZ\tEEG\tµV\tbad\n"
    "C3\tEEG\tµV\tgood\nT3\tEEG\tµV\tn/a\nO2\tEEG\tµV\tgood\n"
)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "sub-01/eeg").mkdir(parents=True)
    return write.edf(tmp_path / "sub-01/eeg/sub-01_task-rest_run-1_eeg.edf", noise())


def beside(path, ending, content):
    file = path.with_name(path.name.replace("eeg.edf", ending))
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return file


def used(path):
    return [channel.label for channel in opened(path).used_channels]


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.replace("\n", "\r\n").encode("utf-16"),
        TABLE.encode("cp1252"),
        TABLE.replace("\t", ";"),
        TABLE.replace("µ", "u").upper(),
        "Channels of bed 2\t\t\t\n\n" + TABLE.replace("\n", "\n\t\t\t\n"),
    ],
    ids=[
        "clean",
        "mark",
        "UTF-16",
        "code page",
        "semicolons",
        "upper case",
        "title and empty rows",
    ],
)
def test_types_and_bad_channels_are_honoured_however_the_table_was_saved(path, content):
    file = beside(path, "channels.tsv", content)
    recording = opened(path)
    left_out = [channel.left_out for channel in recording.channels]
    assert left_out == ["EOG", "marked bad in channels.tsv", None, None, None]
    assert recording.notes == ()
    assert file in recording.files


def test_the_nearest_fitting_table_is_inherited(path, tmp_path):
    (tmp_path / "task-rest_channels.tsv").write_text(TABLE, "utf-8")
    (path.parent / "sub-01_task-rest_run-2_channels.tsv").write_text("name\tstatus\nC3\tbad\n")
    assert used(path) == ["C3", "T3", "O2"]
    (tmp_path / "sub-01/sub-01_channels.tsv").write_text("name\tstatus\nO2\tbad\n")
    assert used(path) == ["Fp1", "FZ", "C3", "T3"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("bad", "noisy", 'line 3: the status "noisy"'),
        ("EOG", "EGG", 'line 2: the type "EGG"'),
        ("FZ", "Pz", '"Pz" is marked bad, but the recording has no such channel'),
        ("name", "channel", "no column headed name"),
    ],
)
def test_a_table_that_cannot_be_applied_is_refused(path, old, new, cause):
    beside(path, "channels.tsv", TABLE.replace(old, new))
    with pytest.raises(InputError, match=cause):
        opened(path)


def test_descriptions_are_merged_from_the_top_down(path, tmp_path):
    general = {"EEGReference": "average", "SamplingFrequency": 256}
    (tmp_path / "task-rest_eeg.json").write_text(json.dumps(general))
    own = {"EEGReference": "Cz", "RecordingType": "epoched", "EpochLength": 2}
    beside(path, "eeg.json", json.dumps(own).encode("utf-8-sig"))
    recording = opened(path)
    assert {channel.reference for channel in recording.channels} == {"Cz"}
    assert "states 256 Hz" in recording.notes[0]
    assert [block.start_s for block in recording.blocks()] == [0, 2, 4]


def test_a_reference_that_is_itself_a_channel_is_not_believed(path):
    beside(path, "eeg.json", '{"EEGReference": "Fz"}')
    assert {channel.reference for channel in opened(path).channels} == {None}


def test_broken_json_is_named_with_its_line(path):
    beside(path, "eeg.json", '{\n"EEGReference": Cz}')
    with pytest.raises(InputError, match=r"eeg\.json, line 2: not valid JSON"):
        opened(path)
