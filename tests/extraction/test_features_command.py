"""`nasion features`, on synthetic EEG."""

import csv
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nasion import InputError, extract_features
from nasion.demo.synthetic import synthesize
from nasion.extraction.settings import feature_study
from nasion.extraction.table import write_table
from nasion_edge.recordings.options import NO_OPTIONS
from tests.support.commands import nasion
from tests.support.synthetic_sites import write_edf

CHANNELS = ("F3", "C3", "C4", "O2")


def edf_at(path, channels=CHANNELS, seconds=10):
    return write_edf(path, channels, 256, synthesize(channels, 256, seconds, seed=0))


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file, delimiter="\t" if path.suffix == ".tsv" else ",")
    return dict(zip(names, zip(*rows, strict=True), strict=True))


def numbers(cells):
    assert "nan" not in cells
    return np.array([np.nan if cell == "n/a" else float(cell) for cell in cells])


def write(paths, out, sets="entropy", overrides=()):
    return write_table(feature_study(None, sets, overrides), paths, out, NO_OPTIONS)


def test_the_table_holds_what_the_python_api_gives(tmp_path):
    path, out = edf_at(tmp_path / "a.edf"), tmp_path / "new" / "features.csv"
    options = "--sets", "Temporal, covariance", "--sets", "stream-b", "--set", "signal.step_s=2"
    result = nasion("features", path, "--out", out, *options)
    sets, settings = ["temporal", "covariance", "stream-b"], {"signal.step_s": 2}
    expected, table = extract_features(path, sets, settings=settings), read_table(out)
    assert result.stdout == f"{out}: windows: 4, features: {9 * 4 + 10 + 6 + 56}\n"
    assert table.pop("file") == (str(path),) * 4
    assert table["onset"] == ("0.0", "2.0", "4.0", "6.0")
    assert list(table) == list(expected)
    for name, cells in table.items():
        assert_allclose(numbers(cells), expected[name], rtol=1e-6, err_msg=name)


def test_files_of_two_montages_share_one_table_in_order_and_a_bad_one_stops_no_other(tmp_path):
    long, short = (
        edf_at(tmp_path / "long.edf", seconds=40),
        edf_at(tmp_path / "b.edf", ("C4", "Cz")),
    )
    flat = write_edf(tmp_path / "flat.edf", CHANNELS, 256, np.zeros((4, 2560)))
    out, sets = tmp_path / "all.tsv", "entropy,covariance"
    files = long, tmp_path / "missing.edf", flat, short
    result = nasion(
        "features", *files, "--out", out, "--sets", sets, "--jobs", 2, "--json", expect=2
    )
    assert "missing.edf: No such file" in result.stderr
    assert "flat.edf: in every window the channels are flat" in result.stderr
    written = [{"file": str(long), "windows": 37}, {"file": str(short), "windows": 7}]
    assert json.loads(result.stdout)["files"] == written
    table = read_table(out)
    assert table.pop("file") == (str(long),) * 37 + (str(short),) * 7
    for path, rows in [(long, slice(37)), (short, slice(37, None))]:
        alone = extract_features(path, sets)
        alone = {name.replace("Cz:C4", "C4:Cz"): values for name, values in alone.items()}
        assert set(alone) < set(table)
        for name, cells in table.items():
            assert_allclose(numbers(cells[rows]), alone.get(name, np.nan), rtol=1e-6, err_msg=name)
    assert sorted(tmp_path.iterdir()) == sorted([long, short, flat, out])


@pytest.mark.parametrize("ending", [".csv", ".tsv"])
def test_a_files_name_stays_one_cell_that_is_no_formula(tmp_path, monkeypatch, ending):
    monkeypatch.chdir(tmp_path)
    names = ["=1+1.edf", "@a.edf", "-b.edf", 'nan, "100%s";\t\n.edf', "Müller 脳.edf"]
    paths = [Path(shutil.copy(edf_at("a.edf", seconds=4), name)) for name in names]
    write(paths, Path("out").with_suffix(ending))
    cells = read_table(Path("out").with_suffix(ending))["file"]
    assert list(map(Path, cells)) == paths
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)


def test_an_earlier_table_outlives_a_run_in_which_no_file_is_usable(tmp_path):
    out = tmp_path / "out.csv"
    out.write_text("earlier")
    written = write([edf_at(tmp_path / "brief.edf", seconds=3)], out)
    assert not written.windows
    assert "brief.edf: no unbroken stretch is as long as a window of 4 s" in str(*written.errors)
    assert out.read_text() == "earlier"


def test_the_table_never_replaces_a_recording_that_it_is_made_from(tmp_path):
    path = tmp_path / "eeg.csv"
    path.write_text("C3,C4\n1,2\n")
    with pytest.raises(InputError, match="also a file to read"):
        write([path], tmp_path / ".." / tmp_path.name / "eeg.csv")
    assert path.read_text() == "C3,C4\n1,2\n"


@pytest.mark.parametrize(
    ("out", "sets", "override", "reason"),
    [
        ("out.xlsx", "entropy", "signal.step_s=1", "name a file that ends in .csv or .tsv"),
        ("a.edf/out.csv", "entropy", "signal.step_s=1", "Choose a folder you can write to"),
        ("out.csv", "entropi", "signal.step_s=1", 'Did you mean "entropy"'),
        ("out.csv", " , ", "signal.step_s=1", "No feature set is named"),
        ("out.csv", "samples", "signal.step_s=1", "the waveform itself"),
        ("out.csv", "mutual-information", "signal.channels=[C3]", "C3 is the only one"),
        ("out.csv", "entropy", "method=montagefl", '"method" does not bear on features'),
        ("out.csv", "entropy", "signal.window=2", '^unknown key "signal.window".*window_s'),
        ("out.csv", "entropy", "signal.band_hz=[1,70]", "^signal: band_hz must rise"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, out, sets, override, reason):
    path = edf_at(tmp_path / "a.edf")
    with pytest.raises(InputError, match=reason):
        write([path], tmp_path / out, sets, [override])
    assert list(tmp_path.iterdir()) == [path]


def test_memory_does_not_grow_with_duration(tmp_path):
    samples, peaks = synthesize(CHANNELS, 256, 600, seed=0), []
    for times in (2, 6):
        path = write_edf(tmp_path / f"{times}.edf", CHANNELS, 256, np.tile(samples, times))
        tracemalloc.start()
        write([path], tmp_path / "out.csv", "covariance")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0]
