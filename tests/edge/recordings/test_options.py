import pytest

from nasion_edge.recordings.channel_maps import read_channel_map
from nasion_edge.recordings.options import ReadOptions, options_for
from nasion_protos.base.errors import InputError
from tests.support.labelled_files import SAVED_AS, write

SETTINGS = """[Channels]
Ch1 = "Fp1"
Ch2 = "Fp2"

[recordings]
Unit = "mV"
rate_hz = 250
labels = 'lists\\march.csv'
"""
MAP = {"Ch1": "Fp1", "Réf 2": "C3-P3", "Ch3": ""}


def test_given_options_lie_over_the_folders_settings(tmp_path):
    write(tmp_path / "nasion.toml", SETTINGS)
    assert options_for(tmp_path, ReadOptions(channels={"CH2": "O2"}, unit="V")) == ReadOptions(
        channels={"Ch1": "Fp1", "CH2": "O2"},
        unit="V",
        rate_hz=250,
        labels=tmp_path / "lists" / "march.csv",
    )


def test_a_file_takes_the_nearest_settings_above_it(tmp_path):
    write(tmp_path / "nasion.toml", SETTINGS)
    write(tmp_path / "p2" / "nasion.toml", '[recordings]\nunit = "V"')
    assert options_for(tmp_path / "p1" / "day" / "a.edf").unit == "mV"
    assert options_for(tmp_path / "p2" / "a.edf") == ReadOptions(unit="V")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('unit = "V"', r"belongs under \[recordings\]"),
        ('[channels]\nunit = "V"', r"belongs under \[recordings\]"),
        ('[recording]\nunit = "V"', 'Did you mean "recordings"'),
        ("[recordings]\nrate = 250", 'Did you mean "rate_hz"'),
        ("[recordings]\nsubject_pattern = 'P[0-9]+'", "brackets"),
        ("[recordings]\nsubject_pattern = '(P'", "not a regular expression"),
        ('[channels]\nEEG.1 = "Fp1"', "has a dot"),
        ("channels = 3", "must be one table"),
    ],
)
def test_a_mistake_in_the_settings_is_named(tmp_path, content, message):
    write(tmp_path / "nasion.toml", content)
    with pytest.raises(InputError, match=message):
        options_for(tmp_path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("m.toml", '[channels]\nCh1 = "Fp1"\n"Réf 2" = "C3-P3"\nCh3 = ""'),
        ("m.toml", 'Ch1 = "Fp1"\n"Réf 2" = "C3-P3"\nCh3 = ""'),
        ("m.csv", "Ch1,Fp1\nRéf 2,C3-P3\nCh3,"),
        ("m.csv", "Our cap;\n;\nChannel;Electrode\nCh1;Fp1\nRéf 2;C3-P3\nCh3;n/a"),
        ("m.tsv", "electrode\tlabel\tnote\nFp1\tCh1\nC3-P3\tRéf 2\tloose\n\tCh3"),
    ],
)
@pytest.mark.parametrize("form", ["utf-8", "windows", "utf-16"])
def test_a_channel_map_is_the_same_however_it_was_saved(tmp_path, name, content, form):
    assert read_channel_map(write(tmp_path / name, SAVED_AS[form](content))) == MAP


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Ch1,Fp1\nch1,Fp2", "line 2.*second electrode"),
        ("1,Ch1,Fp1\n2,Ch2,Fp2", "more than two columns"),
        ("Ch1 Fp1\nCh2 Fp2", "names no channel"),
        ("Ch1,Fp1\n,Fp2", "line 2: the channel is missing"),
    ],
)
def test_a_doubtful_channel_map_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_channel_map(write(tmp_path / "m.csv", content))
