"""No figure that leaves a site, and no difference between two, is of one person."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nasion.demo.synthetic import synthesize
from nasion.simulation.sites import load_sites
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.site.state.policy import Declined
from nasion_edge.site.work.participation import Participation
from nasion_edge.training.sandwich_trainer import SandwichTrainer
from nasion_edge.training.trainer import Trainer
from nasion_models.examples import Examples
from nasion_protos.wire.tensors import encode_tensors
from tests.support.site_folders import LABELS, new_site, offer, taking_part, with_policy
from tests.support.synthetic_sites import write_edf, write_site

BRIEF = ["method=channel-set", "training.steps=2", "training.batch_size=8"]
TWO_LABELS = ["labels.background=[rest]", *BRIEF]


def add_subjects(site, *names):
    write_site(site.data, LABELS, 128, subjects=names, seed=len(names), duration_s=40)


def figures(site, *overrides, number):
    """The counts and the scaling sums, as they would be sent."""
    update = Participation(offer(site, *BRIEF, *overrides, number=number)).sums()
    return update.report.subjects, update.report.windows, encode_tensors(update.tensors)


def test_only_subjects_who_give_a_labelled_window_count_towards_the_minimum(tmp_path):
    site = new_site(tmp_path, subjects=0)
    for number, events in enumerate([[(0, 15, "rest"), (20, 15, "seizure")], [], []]):
        samples = synthesize(LABELS, 128, 40, seed=number)
        write_edf(site.data / f"p{number}" / "night.edf", LABELS, 128, samples, events)
    assert taking_part(site, *TWO_LABELS)[0].sums().report.subjects == 1
    with pytest.raises(Declined, match="only 1 subject would train"):
        taking_part(with_policy(site.path, "min_subjects = 3"), *TWO_LABELS)


@pytest.mark.parametrize("place", ["{}.edf", "unnamed-{}/stay.edf"])
def test_recordings_that_may_all_be_one_persons_count_as_one(tmp_path, place):
    site = new_site(tmp_path, subjects=3)
    for file in [*site.data.glob("*/*.edf")]:
        (moved := site.data / place.format(file.stem)).parent.mkdir(exist_ok=True)
        file.rename(moved)
    with pytest.raises(Declined, match=r"only 1 subject .* is a guess"):
        taking_part(with_policy(site.path, "min_subjects = 3"), *BRIEF)


def test_file_is_subject_does_not_make_people_of_unnamed_stays(tmp_path):
    write_site(tmp_path, LABELS, 128, subjects=["unnamed-1"], seed=1, duration_s=20)
    (tmp_path / "nasion.toml").write_text("[recordings]\nfile_is_subject = true\n")
    assert scan_folder(tmp_path).entries[0].subject_guessed


def test_figures_stay_as_they_were_until_three_subjects_have_left_or_come(tmp_path):
    site = new_site(tmp_path, subjects=4)
    first = figures(site, number=1)
    site = with_policy(site.path, 'withdrawn = ["s02"]')
    assert figures(site, number=2) == first
    assert figures(site, "seed=5", "name=other", "training.steps=3", number=3) == first
    add_subjects(site, "s05")
    assert figures(site, number=4) == first
    add_subjects(site, "s06")
    third = figures(site, number=5)
    assert (first[0], third[0]) == (4, 5)
    assert third[2] != first[2]
    shutil.rmtree(site.data / "s06")  # two changes from the first, and one from the latest
    assert figures(site, number=6) == third


def test_a_round_repeats_the_counts_but_trains_without_the_one_who_withdrew(tmp_path):
    site = new_site(tmp_path, subjects=3)
    participation, weights = taking_part(site, *BRIEF)
    before = participation.work(1, weights, trains=True)
    site = with_policy(site.path, 'withdrawn = ["s02"]')
    again = Participation(offer(site, *BRIEF, number=2))
    after = again.work(1, weights, trains=True)
    assert (after.report.windows, after.report.subjects) == (before.report.windows, 3)
    assert again.trainer().sums().report.subjects == 2


def test_a_larger_minimum_takes_a_larger_change(tmp_path):
    site = with_policy(new_site(tmp_path, subjects=4).path, "min_subjects = 4")
    first = figures(site, number=1)
    add_subjects(site, "s05", "s06", "s07")
    assert figures(site, number=2) == first
    add_subjects(site, "s08")
    assert figures(site, number=3)[0] == 8


def test_a_repeat_keeps_its_holdout_draws_afresh_and_withholds_scores_that_single_one_out(tmp_path):
    site, repeating = new_site(tmp_path, subjects=4), ["federation.repeat_hours=1", *BRIEF]
    repeating.append("federation.holdout=0.5")
    first, weights = taking_part(site, *repeating)
    before = first.work(1, weights, trains=True)
    unchanged = taking_part(site, *repeating, number=2)[0].work(1, weights, trains=True)
    assert unchanged.report.federated == before.report.federated is not None
    assert encode_tensors(unchanged.tensors) != encode_tensors(before.tensors)

    held_out = (first.offered.folder / "held-out.json").read_text().split('"')[3]
    site = with_policy(site.path, f'withdrawn = ["{held_out}"]')
    after = taking_part(site, *repeating, number=3)[0].work(1, weights, trains=True).report
    assert (after.federated, after.windows) == (None, before.report.windows)


def known_to_the_coordinator(kind, participation):
    """A trainer that it could build from the study and the site's name, if it had the data."""
    site, plan = participation.offered.site, participation.offered.plan
    recordings = load_sites({site.name: site.data}, plan.study, lambda *_: None)[site.name]
    return kind(plan, site.name, recordings, frozenset())


def test_the_studys_seed_does_not_give_a_sites_extractor_or_its_batches(tmp_path):
    offered = offer(new_site(tmp_path), "method=sandwich", "network.name=inception")
    trainers = [Participation(offered).trainer() for _ in range(2)]
    trainers.append(known_to_the_coordinator(SandwichTrainer, Participation(offered)))
    own, restarted, guessed = (each.whole({}, {}) for each in trainers)
    assert encode_tensors(own) == encode_tensors(restarted)
    for name in ("encoder.temporal", "encoder.spatial.weight"):
        assert abs(np.corrcoef(own[name].ravel(), guessed[name].ravel())[0, 1]) < 0.4
    same_weights = {f"private/{name}": value for name, value in own.items()}
    sent = [each.begin(1, own, same_weights).batch()["features"] for each in trainers[1:]]
    assert not np.allclose(*sent)


def test_the_studys_seed_does_not_say_which_windows_are_in_an_average(tmp_path):
    target = offer(new_site(tmp_path), "method=mixeeg", "adaptation.targets=[north]")
    own = Participation(target).sums().tensors
    guessed = known_to_the_coordinator(Trainer, Participation(target)).sums().tensors
    assert_array_equal(own["vector"], guessed["vector"])
    assert not np.allclose(own["averages/vector"], guessed["averages/vector"], equal_nan=True)


def test_no_window_is_in_two_averages_however_many_are_asked_for():
    one_hot, zeros = np.eye(171, dtype=np.float32), np.zeros(171, np.int64)
    examples = Examples({"vector": one_hot}, zeros, zeros, zeros > 0)
    means = examples.averages(171, 10, np.random.default_rng(0))["vector"]
    assert np.count_nonzero(means, axis=0).max() == 1
    assert np.count_nonzero(means, axis=1).tolist() == [10] * 17
