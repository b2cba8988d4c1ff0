import os
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import nasion
from nasion_models.onnx_files.model_file import weights_in
from tests.support.commands import nasion as command
from tests.support.synthetic_sites import write_site

BRIEF = {"federation": {"rounds": 2, "holdout": 0.34}, "training.steps": 5}
NOTEBOOK = Path(__file__).parents[2] / "examples" / "notebook.py"


def raws_of(folder):
    return {p.parent.name: mne.io.read_raw_edf(p, verbose="error") for p in folder.glob("*/*.edf")}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("api")
    return {
        "north": write_site(root / "north", ["C3", "P3", "C4", "P4"], 200, subjects=3, seed=1),
        "south": write_site(root / "south", ["C3-P3"], 128, subjects=3, seed=2),
    }


@pytest.fixture(scope="module")
def trained(folders, tmp_path_factory):
    sites = {name: raws_of(folder) for name, folder in folders.items()}
    return nasion.simulate("seizure", sites, out=tmp_path_factory.mktemp("out"), settings=BRIEF)


def test_mne_objects_give_the_weights_that_the_command_gives_for_their_files(
    folders, trained, tmp_path
):
    settings = ["federation.rounds=2", "federation.holdout=0.34", "training.steps=5"]
    sites = (f"--site={name}={folder}" for name, folder in folders.items())
    command("simulate", "seizure", *sites, *(f"--set={s}" for s in settings), "--out", tmp_path)
    ours, theirs = (weights_in(p.read_bytes()) for p in (trained.model, tmp_path / "model.onnx"))
    assert ours.keys() == theirs.keys()
    assert all(np.array_equal(ours[name], theirs[name]) for name in ours)


def test_a_result_is_a_table_in_pandas_a_terminal_and_a_notebook(folders, trained):
    assert pd.DataFrame(trained.table()).set_index("site")["events"].to_dict() == {
        "north": 1,
        "south": 1,
    }
    assert repr(trained).startswith("site   subjects")
    scores = nasion.score(trained.model, {"Zoë 7": [*raws_of(folders["south"]).values()]})
    assert (scores.events, scores.hours) == (3, pytest.approx(270 / 3600))
    assert scores.caught == nasion.score(trained.model, folders["south"]).caught
    scores.metrics["subjects"]["<b>"] = scores.metrics["subjects"]["Zoë 7"]
    assert "<td>&lt;b&gt;</td>" in scores._repr_html_()


def test_a_loaded_study_prints_as_a_file_that_loads_the_same(tmp_path):
    study = nasion.load_study("seizure", settings={"events.false_alarms_per_day": np.float32(2)})
    (tmp_path / "own.toml").write_text(study.to_toml())
    assert nasion.load_study(tmp_path / "own.toml").to_toml() == repr(study)
    assert (study.name, study.method, study.classes) == (
        "seizure",
        "discharge",
        ("background", "seizure"),
    )


def test_bad_input_is_named_in_the_callers_terms(folders, tmp_path):
    raw = raws_of(folders["south"])["s01"]
    for sites, said in [
        ([folders["north"]], "sites: give a dictionary"),
        ({"a": [raw]}, "a: give a folder, or each subject's Raw"),
        ({"a": {"../x": raw}}, "a: name the subject"),
        ({"a": {"p": raw, "P": raw}}, "a: two subjects' names differ only in case"),
        ({"a": {"p": raw.get_data()}}, "a, p: give an mne.io.Raw"),
        ({"a": {"p": raw.copy().set_annotations(None)}}, "a: no labels"),
    ]:
        with pytest.raises(nasion.InputError, match=f"^{said}"):
            nasion.simulate("seizure", sites, out=tmp_path)
    with pytest.raises(nasion.InputError, match="A loaded study is fixed"):
        nasion.simulate(nasion.load_study("seizure"), folders, out=tmp_path, seed=1)


@pytest.mark.slow
def test_the_notebook_runs_as_a_script_and_leaves_no_eeg_behind(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | {"TMPDIR": str(scratch), "NASION_CACHE": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, NOTEBOOK], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Caught 1 of 1, with 0 false alarms." in done.stdout
    assert not [*scratch.rglob("*.fif"), *tmp_path.glob("cache/*.features")]
