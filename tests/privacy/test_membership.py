"""The membership audit, on synthetic EEG whose labels can only be learnt by heart."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from nasion.demo.synthetic import synthesize
from nasion.evaluation.design import FEDERATED, Design
from nasion.evaluation.membership import attack_auroc
from nasion.evaluation.runs.arms import plan_runs
from nasion.evaluation.runs.store import LEFT_OUT, TRAINED_ON
from nasion.evaluation.runs.subject_losses import subject_losses
from nasion.simulation.federate import federate
from nasion.simulation.sites import load_sites
from nasion.simulation.studies import load_study, plan_for
from tests.support.commands import nasion
from tests.support.synthetic_sites import write_edf

LABELS = ["C3-P3", "C4-P4"]
OVERFITS = [
    *("features.baseline=none", "training.weight_decay=0", "training.level_shift=0"),
    *("federation.rounds=1", "federation.holdout=0", "federation.min_sites=1"),
    *("training.steps=120", "training.batch_size=32", "training.learning_rate=0.02"),
]


def write_people(folder, seeds):
    """Nothing in the EEG tells the two classes apart."""
    for seed in seeds:
        samples = synthesize(LABELS, 128, 20, seed=seed)
        texts = np.random.default_rng(seed).permutation(["rest", "arithmetic"])
        events = [(0, 10, texts[0]), (10, 10, texts[1])]
        write_edf(folder / f"p{seed}" / "eeg.edf", LABELS, 128, samples, events)
    return folder


@pytest.fixture(scope="module")
def people(tmp_path_factory):
    return write_people(tmp_path_factory.mktemp("people"), range(16))


def test_evaluate_flags_an_overfitted_model_and_shows_it_beside_one_with_noise(people, tmp_path):
    settings = [*OVERFITS, "privacy.epsilon=0.05", "privacy.sample_rate=0.05"]
    options = "--folds=2", "--seeds=1", "--compare=federated", "--jobs=1", f"--site=a={people}"
    shown = nasion(
        "evaluate", "workload", *options, "--out", tmp_path, *(f"--set={s}" for s in settings)
    ).stdout
    metrics = json.loads((tmp_path / "metrics.json").read_bytes())
    arms = metrics["methods"]["channel-set"]["membership"]["arms"]
    assert (arms["noiseless"]["flagged"], arms["noiseless"]["epsilon"]) == (True, None)
    assert arms["noiseless"]["auroc"]["value"] > 0.9 > arms["federated"]["auroc"]["value"]
    assert arms["federated"]["epsilon"] == 0.05
    for text in (shown, (tmp_path / "report.html").read_text("utf-8")):
        assert "shows who was trained on" in " ".join(text.split())
        assert "ε = 0.05" in text


def test_a_model_that_was_overfitted_on_other_people_is_at_chance(people, tmp_path):
    study = load_study("workload", overrides=OVERFITS)
    folders = {"a": people, "others": write_people(tmp_path, range(100, 116))}
    sites = load_sites(folders, study, lambda *_: None)
    design, models = Design(folds=2, seeds=1, compare=(FEDERATED,)), []
    runs = [run for run in plan_runs(study, {"a": sites["a"]}, design) if run.arm == FEDERATED]
    for number, run in enumerate(runs):  # each fold has a model of its own
        outcome = federate(plan_for(study), {"a": sites["others"][number::2]})
        losses = subject_losses(plan_for(study), replace(run, study=study), outcome)
        models.append([{("a", s): v for s, v in losses[r].items()} for r in (TRAINED_ON, LEFT_OUT)])
    found = attack_auroc(models)
    assert found["low"] < 0.5 < found["high"]


def folds_of(losses, site="a"):
    """(folds, subjects) losses, of which every so-manieth subject is left out of each fold."""
    return [
        [
            {(site, str(s)): loss for s, loss in enumerate(row) if (s % len(losses) == fold) == out}
            for out in (False, True)
        ]
        for fold, row in enumerate(losses)
    ]


def test_the_auroc_is_scikit_learns_and_compares_nobody_across_sites():
    rng = np.random.default_rng(0)
    [(inside, outside), _] = folds_of(rng.integers(5, size=(2, 40)).astype(float))
    truth = [1] * len(inside) + [0] * len(outside)
    expected = roc_auc_score(truth, [-loss for loss in [*inside.values(), *outside.values()]])
    assert attack_auroc([(inside, outside)])["value"] == pytest.approx(expected)
    elsewhere = {("b", name): loss for (_, name), loss in outside.items()}
    assert attack_auroc([(inside, elsewhere)])["value"] is None
    assert attack_auroc([(inside | outside, outside)])["value"] is None


def test_losses_that_owe_nothing_to_training_are_seldom_flagged():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(200, 1, 20)) + rng.normal(size=(200, 4, 20))  # person, and model
    assert np.mean([attack_auroc(folds_of(losses))["low"] > 0.5 for losses in draws]) <= 0.05
