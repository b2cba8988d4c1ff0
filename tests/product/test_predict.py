"""`nasion predict`, and what the commands say of bad recordings and bad models."""

import json
import os
import shutil

import numpy as np
import onnx
import pytest

from nasion.demo.synthetic import synthesize
from nasion.simulation.federate import federate
from nasion.simulation.sites import load_sites
from nasion.simulation.studies import load_study, plan_for
from nasion_edge.inference.model import load_model
from nasion_models.onnx_files.model_file import model_file
from nasion_protos.base.errors import InputError
from tests.support.commands import nasion
from tests.support.models_for_tests import write_model
from tests.support.synthetic_sites import write_edf

LABELS = ["C3", "P3", "C4", "P4"]
EEG = synthesize(LABELS, 200, 60, seizures=[(40, 15)], seed=1)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write_model(tmp_path_factory.mktemp("model") / "model.onnx")


def table(path):
    return np.genfromtxt(path, names=True, delimiter="\t", missing_values="n/a")


def test_a_model_that_never_saw_chb01_finds_its_seizure_in_a_montage_that_no_site_has(
    model, real_data, tmp_path
):
    sites = {folder.name: folder for folder in (real_data / "seizure").iterdir() if folder.is_dir()}
    boston, sites["boston"] = sites["boston"], tmp_path / "boston"
    shutil.copytree(boston, sites["boston"], ignore=shutil.ignore_patterns("chb01"))
    plan = plan_for(load_study("seizure"))
    loaded = load_sites(sites, plan.study, lambda *progress: None)
    assert len({recording.subject for recording in loaded["boston"]}) == 9
    weights = federate(plan, loaded, compare_alone=False).weights
    trained = model_file(model.read_bytes(), plan, weights, round=1, sites=3)
    (tmp_path / "model.onnx").write_bytes(trained)

    folder = real_data / "formats" / "edf" / "chbmit"
    files = background, _ = [folder / f"chb01_03_{kind}.edf" for kind in ("NonSeizure", "Seizure")]
    nasion("predict", tmp_path / "model.onnx", *files, "--calibrate", background, "--out", tmp_path)
    calm, seizing = (table(tmp_path / f"{f.stem}_predictions.tsv")["p_seizure"] for f in files)
    assert calm.mean() < 0.5 < seizing.mean()


def test_predict_writes_a_row_per_window_and_szcore_events_without_torch(model, tmp_path):
    samples = EEG.copy()
    samples[:, 20 * 200 : 21 * 200] = 0
    file = write_edf(tmp_path / "night.edf", LABELS, 200, samples)
    timing_imports = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    result = nasion("predict", model, file, "--out", tmp_path / "out", "--json", env=timing_imports)
    assert "onnxruntime" in result.stderr.split()
    assert "torch" not in result.stderr.split()

    [told], signal = json.loads(result.stdout)["files"], load_model(model).study.signal
    rows = table(tmp_path / "out" / "night_predictions.tsv")
    assert rows.dtype.names == ("onset", "duration", "p_background", "p_seizure")
    np.testing.assert_allclose(rows["onset"], np.arange(0, 60.01 - signal.window_s, signal.step_s))
    assert set(rows["duration"]) == {signal.window_s}
    unjudged = np.isnan(rows["p_seizure"])
    assert (told["windows"], told["unjudged_windows"]) == (len(rows), unjudged.sum())
    assert 20 in rows["onset"][unjudged]
    assert np.abs(rows["onset"][unjudged] - 20).max() <= signal.window_s
    np.testing.assert_allclose((rows["p_background"] + rows["p_seizure"])[~unjudged], 1, atol=1e-5)

    heading, *events = (tmp_path / "out" / "night_events.tsv").read_text().splitlines()
    assert heading.split("\t") == [
        *("onset", "duration", "eventType", "confidence", "channels", "dateTime"),
        "recordingDuration",
    ]
    assert [line.split("\t")[2] for line in events] == (["sz"] * told["events"] or ["bckg"])


def test_each_bad_file_gets_one_message_and_the_good_one_is_predicted(model, tmp_path):
    (tmp_path / "garbage.edf").write_bytes(b"no recording" * 100)
    (tmp_path / "empty.edf").touch()
    write_edf(tmp_path / "unnamed.edf", ["Ch1", "Ch2", "Ch3", "Ch4"], 200, EEG)
    write_edf(tmp_path / "short.edf", LABELS, 200, EEG[:, :200])
    write_edf(tmp_path / "slow.edf", LABELS, 20, EEG[:, ::10])
    good = write_edf(tmp_path / "good.edf", LABELS, 200, EEG)
    advice = {
        "missing": "Check",
        "garbage": "EDF",
        "empty": "empty",
        "unnamed": "known electrode",
        "short": "Use a longer recording",
        "slow": "too slow",
    }
    bad = [tmp_path / f"{stem}.edf" for stem in advice]
    result = nasion("predict", model, *bad, good, "--out", tmp_path / "out", expect=2)
    messages = result.stderr.split("error: ")[1:]
    for file, message in zip(bad, messages, strict=True):
        assert message.startswith(f"{file}: ")
        assert advice[file.stem] in message.removeprefix(str(file))
    left = {path.name for path in (tmp_path / "out").iterdir()}
    assert left == {"good_predictions.tsv", "good_events.tsv"}


def test_an_events_file_is_replaced_only_if_predict_wrote_it(model, tmp_path):
    files = [write_edf(tmp_path / f"{stem}.edf", LABELS, 200, EEG) for stem in ("labelled", "old")]
    labels = "onset\tduration\ttrial_type\n40\t15\tseizure\n"
    for name in ("labelled_events.tsv", "old_events.tsv", "old_predictions.tsv"):
        (tmp_path / name).write_text(labels)
    [message] = nasion("predict", model, *files, "--out", tmp_path, expect=2).stderr.splitlines()
    assert "labelled_events.tsv" in message
    assert "Choose another --out" in message
    assert (tmp_path / "labelled_events.tsv").read_text() == labels
    assert not (tmp_path / "labelled_predictions.tsv").exists()
    assert "eventType" in (tmp_path / "old_events.tsv").read_text()


def with_card(content, card):
    graph = onnx.load_model_from_string(content)
    onnx.helper.set_model_props(graph, card)
    return graph.SerializeToString()


def test_a_file_that_is_not_a_nasion_model_gets_one_message(model, tmp_path):
    file, other = write_edf(tmp_path / "a.edf", LABELS, 200, EEG), tmp_path / "other.onnx"
    other.write_bytes(with_card(model.read_bytes(), {}))
    result = nasion("predict", other, file, "--out", tmp_path / "out", expect=2)
    [message] = result.stderr.splitlines()
    assert "other.onnx: not a Nasion model" in message
    assert "nasion coordinator export" in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: b"", "not a Nasion model"),
        (lambda content: content[: len(content) // 2], "or a damaged one"),
        (lambda content: with_card(content, {"nasion": "[]"}), "not a Nasion model"),
        (lambda content: with_card(content, {"nasion": '{"format": 99}'}), "Upgrade Nasion"),
    ],
    ids=["empty", "cut short", "foreign card", "newer"],
)
def test_a_damaged_or_newer_model_is_refused(model, tmp_path, spoil, message):
    (tmp_path / "bad.onnx").write_bytes(spoil(model.read_bytes()))
    with pytest.raises(InputError, match=f"bad.onnx: .*{message}"):
        load_model(tmp_path / "bad.onnx")


@pytest.mark.parametrize(
    ("events", "problem"),
    [([], "no labels. Add annotations"), ([(9, 9, "Anfall")], 'only one class, "background"')],
)
def test_a_site_that_cannot_train_gets_one_message_and_its_bad_file_is_named(
    tmp_path, events, problem
):
    write_edf(tmp_path / "ward" / "p1" / "a.edf", LABELS, 200, EEG, events)
    (tmp_path / "ward" / "p1" / "torn.edf").write_bytes(b"0   ")
    site = f"ward={tmp_path / 'ward'}"
    result = nasion("simulate", "seizure", "--site", site, "--out", tmp_path / "out", expect=2)
    warnings, message = result.stderr.split("error: ")
    assert "torn.edf" in warnings
    assert f"ward: {problem}" in message
    assert all(text in message for *_, text in events)
    assert not (tmp_path / "out").exists()
