import json
import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import edfio
import numpy as np
import psutil
import pytest
from sklearn.metrics import roc_auc_score

from nasion.evaluation.cohort import scan_sites
from nasion.evaluation.design import Design
from nasion.evaluation.results import load_evaluation
from nasion.simulation.federate import window_probabilities
from nasion.simulation.studies import load_study, plan_for
from nasion.workflows.evaluate import evaluate
from nasion_edge.training.workers import local_workers
from nasion_protos.base.errors import InputError, NasionError
from tests.support.commands import COMMAND, nasion, wait_for
from tests.support.synthetic_sites import write_site

TINY = ["federation.rounds=2", "training.steps=8", "training.batch_size=32"]
QUICK = Design(folds=2, seeds=1, compare=("federated",))


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    top = tmp_path_factory.mktemp("sites")
    montages = {"north": ["C3", "P3", "C4", "P4"], "south": ["C3-P3", "C4-P4"]}
    return {
        name: write_site(top / name, labels, 128, subjects=4, seed=seed, duration_s=60)
        for seed, (name, labels) in enumerate(montages.items())
    }


@pytest.fixture
def own_folders(folders, tmp_path):
    return {name: shutil.copytree(folder, tmp_path / name) for name, folder in folders.items()}


def arguments(folders, out, overrides=TINY):
    sites = [f"--site={name}={folder}" for name, folder in folders.items()]
    settings = [f"--set={each}" for each in overrides]
    return ["evaluate", "seizure", *sites, f"--out={out}", *settings, "--folds=2", "--seeds=1"]


def evaluated(folders, out, design=QUICK, overrides=()):
    study = load_study("seizure", overrides=[*TINY, *overrides])
    return evaluate([study], folders, out, design, jobs=1, report=False)["methods"][study.method]


def stored(out):
    return {file.name: file.stat().st_mtime_ns for file in out.glob("runs/*.safetensors")}


def files_of(method):
    return {run["file"] for run in method["runs"]}


@pytest.fixture(scope="module")
def finished(folders, tmp_path_factory):
    out = tmp_path_factory.mktemp("evaluation")
    return out, nasion(*arguments(folders, out), "--jobs=2", "--no-report").stdout


def test_command_prints_alarms_and_verdicts_then_every_arm_beside_chance_and_says_what_was_scored(
    finished,
):
    _, printed = finished
    starts = [line.split()[:2] for line in printed.splitlines()]
    verdict = starts.index(["south", "4"])
    assert starts.index(["(all)", "federated"]) < verdict
    for arm in ("alone", "federated", "pooled", "logistic", "chance"):
        assert ["south", arm] in starts[verdict:]
    for words in ("median delay", "running baseline", "False alarms per day then mean little"):
        assert words in printed


def test_metrics_follow_from_the_stored_probabilities_and_those_from_the_weights(finished):
    evaluation = load_evaluation(finished[0])
    ((name, method),) = evaluation.methods.items()
    for arm in ("alone", "federated", "pooled", "logistic"):
        south = [each for each in method.tested(arm) if each.site == "south"]
        areas = [
            roc_auc_score(r.labels[r.labels >= 0], r.probabilities[r.labels >= 0, 1]) for r in south
        ]
        reported = evaluation.metrics["methods"][name]["sites"]["south"]["arms"][arm]["auroc"]
        assert sorted(each.subject for each in south) == ["s01", "s02", "s03", "s04"]
        assert reported["value"] == pytest.approx(np.mean(areas), abs=1e-3)
        assert reported["value"] > 0.8

    run = next(run for run in method.runs if run.arm == "federated")
    tested = run.tested[0]
    labelled = next(r for r in evaluation.labelled(name)[tested.site] if r.path == tested.path)
    again = window_probabilities(plan_for(method.study), run.model.weights, labelled)
    np.testing.assert_allclose(tested.probabilities, again, atol=1e-6)
    assert [each["round"] for each in run.model.history] == [1, 2]


def test_one_process_gives_what_two_give(finished, folders, tmp_path):
    (in_two,) = load_evaluation(finished[0]).metrics["methods"].values()
    assert evaluated(folders, tmp_path, Design(folds=2, seeds=1))["sites"] == in_two["sites"]


def test_only_missing_and_damaged_runs_are_repeated(folders, tmp_path):
    whole = evaluated(folders, tmp_path)
    before = stored(tmp_path)
    missing, damaged = (tmp_path / "runs" / name for name in sorted(before)[:2])
    missing.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-9])
    with pytest.raises(InputError, match="missing or damaged"):
        load_evaluation(tmp_path)

    assert evaluated(folders, tmp_path) == whole
    rewritten = {name for name, time in stored(tmp_path).items() if time != before[name]}
    assert rewritten == {missing.name, damaged.name}


def test_changed_settings_samples_or_labels_never_reuse_a_run(own_folders, tmp_path):
    out = tmp_path / "out"
    seen = files_of(evaluated(own_folders, out))

    def assert_all_new(*overrides):
        files = files_of(evaluated(own_folders, out, overrides=overrides))
        assert files.isdisjoint(seen)
        seen.update(files)

    assert_all_new("training.learning_rate=0.0123")
    file = own_folders["north"] / "s01" / "s01.edf"
    edf = edfio.read_edf(file.read_bytes())
    edf.signals[0].update_data(edf.signals[0].data * 0.9)
    edf.write(file)
    assert_all_new()
    (own_folders["south"] / "labels.csv").write_text("file,start,end,label\ns01.edf,5,15,seizure\n")
    assert_all_new()


def test_without_a_budget_other_alarm_settings_are_scored_without_training_again(folders, tmp_path):
    fixed = "events.false_alarms_per_day=0"
    usual = evaluated(folders, tmp_path, overrides=[fixed])
    before = stored(tmp_path)
    deaf = evaluated(folders, tmp_path, overrides=[fixed, "events.min_duration_s=100"])
    assert stored(tmp_path) == before
    caught = [
        each["sites"]["north"]["event_counts"]["logistic"]["caught"] for each in (usual, deaf)
    ]
    assert caught[0] > caught[1] == 0


def test_the_round_is_chosen_by_training_subjects(folders, tmp_path):
    evaluated(folders, tmp_path, overrides=["federation.holdout=0.5"])
    (method,) = load_evaluation(tmp_path).methods.values()
    for run in (run for run in method.runs if run.arm == "federated"):
        choosing = {(site, each) for site, held in run.model.held_out.items() for each in held}
        assert len(choosing) == 2
        assert choosing.isdisjoint((each.site, each.subject) for each in run.tested)


def test_subjects_as_sites_are_reported_by_their_real_site_when_that_is_left_out(folders, tmp_path):
    method = evaluated(folders, tmp_path, Design("sites", subject_sites=True, seeds=1))
    assert list(method["sites"]) == ["north", "south"]
    assert list(method["sites"]["north"]["arms"]) == ["federated", "pooled", "logistic"]
    assert method["sites"]["north"]["verdict"]["outcome"] == "not_compared"
    (results,) = load_evaluation(tmp_path).methods.values()
    run = next(run for run in results.runs if run.arm == "federated")
    assert list(run.model.history[0]["sites"]) == [f"south.{n}" for n in (1, 2, 3, 4)]


def test_guessed_subjects_are_refused_until_confirmed_or_given_by_a_pattern(folders, tmp_path):
    for number, file in enumerate(sorted(folders["north"].glob("*/*.edf"))):
        shutil.copy(file, tmp_path / f"P{number // 2}_{number}.edf")

    def subjects(**options):
        return {each.subject for each in scan_sites({"a": tmp_path}, **options)["a"].entries}

    with pytest.raises(InputError, match=r'"P0_0\.edf".*--subject-pattern.*--file-is-subject'):
        subjects()
    with pytest.raises(InputError, match=r"--subject-pattern.*brackets"):
        subjects(subject_pattern="P[0-9]")
    assert len(subjects(file_is_subject=True)) == 4
    assert subjects(subject_pattern="(P[0-9])_") == {"P0", "P1"}


def test_an_anonymised_copy_at_another_site_is_refused_but_a_common_opening_is_not(own_folders):
    edf = edfio.read_edf((own_folders["north"] / "s01" / "s01.edf").read_bytes())
    edf.patient = edfio.Patient(code="other")
    copy = own_folders["south"] / "s03" / "renamed.edf"
    edf.write(copy)
    with pytest.raises(InputError, match=r"renamed\.edf: the same samples as .*s01\.edf"):
        scan_sites(own_folders)

    edf.signals[0].digital[-500:] = 0
    edf.write(copy)
    assert len(scan_sites(own_folders)["south"].entries) == 5


def test_a_folder_without_an_evaluation_is_named(tmp_path):
    (tmp_path / "metrics.json").write_text(json.dumps({"format": 1, "sites": {}}))
    with pytest.raises(InputError, match="not an evaluation"):
        load_evaluation(tmp_path)


def test_cluster_without_dask_names_the_extra(folders, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r'pip install "\.\[cluster\]"'):
        evaluate([load_study("seizure")], folders, tmp_path, QUICK, cluster="127.0.0.1:1")


def test_a_worker_that_dies_gives_one_message():
    with pytest.raises(NasionError, match=r"fewer cores \(--jobs"), local_workers(2) as workers:
        list(workers([partial(os._exit, 1)]))


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C to a process group")
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_no_worker_outlives_the_command(how, folders, tmp_path):
    endless = ["federation.rounds=100000"]
    command = [*COMMAND, *arguments(folders, tmp_path, endless), "--jobs=2"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run in the background would pass on its deafness to Ctrl-C.
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            # Two workers, and the process that tracks their semaphores.
            wait_for(lambda: len(psutil.Process(process.pid).children()) >= 3)
            children = psutil.Process(process.pid).children()
            os.killpg(process.pid, signal.SIGINT) if how == "ctrl-c" else process.kill()
            wait_for(lambda: not any(map(is_alive, children)))
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
        if how == "ctrl-c":
            assert "Traceback" not in process.stderr.read()
            assert process.wait() == 130
