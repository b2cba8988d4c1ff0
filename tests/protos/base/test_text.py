import pytest

from nasion_protos.base import text
from nasion_protos.base.errors import InputError
from nasion_protos.base.text import read_text, read_toml
from tests.support.labelled_files import SAVED_AS, write

SAMPLE = "Müller,crise épileptique\n12 µV,“ok”\n"


@pytest.mark.parametrize("form", SAVED_AS)
def test_text_is_the_same_however_it_was_saved(tmp_path, form):
    assert read_text(write(tmp_path / "a.txt", SAVED_AS[form](SAMPLE))) == SAMPLE


def test_accents_that_macos_stores_apart_are_joined(tmp_path):
    assert read_text(write(tmp_path / "a.txt", "Mu\u0308ller")) == "Müller"


@pytest.mark.parametrize(
    ("word", "code_page"),
    [("приступ", "cp1251"), ("発作", "shift_jis"), ("réveil", "mac_roman"), ("Müller", "cp850")],
)
def test_another_code_page_is_refused_and_not_garbled(tmp_path, word, code_page):
    with pytest.raises(InputError, match=r"line 2.*code page.*UTF-8"):
        read_text(write(tmp_path / "a.txt", f"label\n{word}\n".encode(code_page)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"PK\x03\x04\0\0\x08\0", "not a text file"), ("abc".encode("utf-16")[:-1], "cut short")],
)
def test_bytes_that_are_not_text_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(write(tmp_path / "a.txt", content))


def test_a_missing_file_and_a_huge_one_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="Check the path"):
        read_text(tmp_path / "absent.txt")
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    with pytest.raises(InputError, match="limit"):
        read_text(write(tmp_path / "a.txt", "x" * 11))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("task = “seizure”", "curly quotes"),
        ("rate = 0,5", "decimal point"),
        ("rate = .5", "digit before"),
        ("window_s = 4 s", "without a unit"),
        ("positions = True", "lower case"),
        ("task = seizure", "needs quotes"),
        ("task: seizure", "equals sign"),
        ("task\xa0= 1", "no-break"),
        ('EEG 1 = "Fp1"', "key in"),
        ("first = 2", "twice"),
        (r'labels = "C:\new\table.csv"', "backslash"),
        (r'labels = "lists\table.csv"', "backslash"),
    ],
)
def test_a_slip_in_toml_is_named_with_its_line(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"line 2.*{cause}"):
        read_toml(write(tmp_path / "a.toml", f"first = 1\n{line}\nlast = 1\n"))


def test_backslashes_that_are_written_rightly_are_kept(tmp_path):
    content = r"""
    single = 'C:\new\table.csv'
    doubled = "C:\\new\\table.csv"
    """
    assert set(read_toml(write(tmp_path / "a.toml", content)).values()) == {r"C:\new\table.csv"}
