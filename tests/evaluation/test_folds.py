from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from nasion.evaluation.design import Design, parse_design
from nasion.evaluation.folds import deal_folds, with_fewer_labels, with_known_trials
from nasion.evaluation.runs.arms import plan_runs
from nasion.simulation.studies import load_study
from nasion_edge.training.dataset import LabelledRecording
from nasion_protos.base.errors import InputError

STUDY = load_study("seizure", overrides=["training.steps=10", "federation.strategy=fedadam"])


def site(name, subjects, labels=(0, 1), first=0):
    return [
        LabelledRecording(Path(name, f"s{n}", file), f"s{n}", 60, (), None, np.array(labels))
        for n in range(first, first + subjects)
        for file in ("a.edf", "b.edf")
    ]


def people(sites):
    return {each.path.parent for recordings in sites.values() for each in recordings}


SITES = {"north": site("north", 8), "south": site("south", 5)}


@pytest.mark.parametrize(("folds", "count"), [(4, 4), ("loso", 13), ("sites", 2)])
def test_every_subject_is_tested_once_and_never_trained_on_in_that_fold(folds, count):
    dealt = deal_folds(SITES, folds, seed=0)
    assert len(dealt) == count
    assert Counter(p for fold in dealt for p in people(fold.test)) == Counter(people(SITES))
    for fold in dealt:
        assert people(fold.training) == people(SITES) - people(fold.test)


def test_folds_are_even_within_each_site_and_depend_on_the_seed_alone():
    def tested(sites, seed):
        return [people(fold.test) for fold in deal_folds(sites, 4, seed)]

    for fold in deal_folds(SITES, 4, seed=0):
        assert len(fold.test["north"]) == 4
        assert len(fold.test["south"]) in (2, 4)
    reordered = {name: SITES[name][::-1] for name in reversed(SITES)}
    assert tested(SITES, 0) == tested(reordered, 0) != tested(SITES, 1)


def test_patients_and_controls_are_spread_over_the_folds():
    sites = {"north": site("north", 4, labels=[0]) + site("north", 4, labels=[1], first=4)}
    for seed in range(5):
        for fold in deal_folds(sites, 4, seed):
            assert {each.labels[0] for each in fold.test["north"]} == {0, 1}


def test_a_subject_without_labels_is_never_tested():
    sites = {"north": site("north", 3) + site("north", 1, labels=[-1], first=3)}
    assert len(deal_folds(sites, "loso", 0)) == 3


@pytest.mark.parametrize("subject_sites", [False, True])
def test_pooled_takes_as_many_steps_as_all_sites_together_and_keeps_namesakes_apart(subject_sites):
    runs = plan_runs(STUDY, SITES, Design("loso", subject_sites, seeds=1))
    arms = {run.arm: run for run in runs if run.fold == 0}
    members = 12 if subject_sites else 2
    assert len(arms["federated"].training) == members
    assert arms["federated"].study.training.steps == arms["alone"].study.training.steps == 10
    assert arms["pooled"].study.training.steps == 10 * members
    assert len({each.subject for each in arms["pooled"].training["pooled"]}) == 12
    assert people(arms["logistic"].training) == people(arms["federated"].training)
    assert list(arms["federated"].test) == list(arms["alone"].training) == ["north"]


def test_only_the_federated_arm_uses_the_studys_strategy():
    runs = plan_runs(STUDY, SITES, Design(seeds=1))
    assert {run.arm for run in runs if run.study.federation.strategy == "fedadam"} == {"federated"}


def test_a_site_that_one_fold_leaves_without_two_classes_never_trains_alone():
    sites = SITES | {"west": site("west", 1) + site("west", 2, labels=[0], first=1)}
    runs = plan_runs(STUDY, sites, Design("loso", seeds=1))
    assert {run.site for run in runs if run.arm == "alone"} == {"north", "south"}
    assert not any(run.arm == "alone" for run in plan_runs(STUDY, SITES, Design("sites")))


@pytest.mark.parametrize(
    ("sites", "folds", "message"),
    [
        (SITES, 14, "only 13 subjects"),
        ({"north": site("north", 1)}, "loso", "only one subject"),
        ({"north": site("north", 4)}, "sites", "two sites or more"),
        ({"a": site("a", 1) + site("a", 2, labels=[0], first=1)}, 3, '"background" only'),
    ],
)
def test_a_split_that_cannot_work_is_refused(sites, folds, message):
    with pytest.raises(InputError, match=message):
        plan_runs(STUDY, sites, Design(folds))


@pytest.mark.parametrize(
    ("folds", "seeds", "compare", "message"),
    [
        ("1", 3, "alone", "--folds 1: give a number from 2"),
        ("four", 3, "alone", "--folds four"),
        ("4", 0, "alone", "--seeds 0"),
        ("4", 3, "alone,poled", 'Did you mean "pooled"'),
        ("sites", 3, "alone", "cannot train alone"),
    ],
)
def test_bad_options_are_named(folds, seeds, compare, message):
    with pytest.raises(InputError, match=message):
        parse_design(folds, seeds, compare, subject_sites=False)


def test_known_trials_are_trained_on_and_neither_they_nor_their_overlaps_are_tested():
    labels = [0] * 10 + [1] * 10
    fold = deal_folds({"north": site("north", 2, labels)}, 2, seed=0)[0]
    changed = with_known_trials(fold, 2, STUDY)
    added = changed.training["north"][-1]
    assert added.subject == fold.test["north"][0].subject
    assert np.flatnonzero(added.labels >= 0).tolist() == [0, 1, 10, 11]
    first, second = changed.test["north"]
    assert np.flatnonzero(first.labels >= 0).tolist() == [5, 6, 15, 16, 17, 18, 19]  # 4 s windows
    assert second.labels.tolist() == labels
    with pytest.raises(InputError, match="no window left"):
        with_known_trials(fold, 20, STUDY)


def test_a_share_of_labels_is_one_unbroken_run_of_each_class():
    fewer = with_fewer_labels({"north": site("north", 1, [0] * 30 + [1] * 10)[:1]}, 0.2, seed=0)
    for label, count in [(0, 6), (1, 2)]:
        rows = np.flatnonzero(fewer["north"][0].labels == label)
        assert (len(rows), np.ptp(rows)) == (count, count - 1)


def test_in_adaptation_the_test_subjects_are_the_target_without_their_labels():
    study = load_study("workload", method="mixeeg", overrides=["adaptation.targets=[any]"])
    run = plan_runs(study, SITES, Design(seeds=1, compare=("federated",)))[0]
    (target,) = run.study.adaptation.targets
    assert people({target: run.training[target]}) == people(run.test)
    assert all((each.labels < 0).all() for each in run.training[target])


@pytest.mark.parametrize("design", [Design(folds="sites"), Design(subject_sites=True)])
def test_a_sandwich_is_only_tested_at_a_site_that_trained_its_layers(design):
    with pytest.raises(InputError, match="layers that it trained itself"):
        plan_runs(load_study("imagery", method="sandwich"), SITES, design)
