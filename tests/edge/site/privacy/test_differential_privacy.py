"""The noise, the bound and the ledger, on synthetic EEG."""

import shutil

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from opacus.accountants import RDPAccountant
from scipy.stats import kstest

from nasion_edge.site.privacy.budget import read_books
from nasion_edge.site.state.ledger import Ledger
from nasion_edge.site.state.policy import Declined
from nasion_edge.training import dp_trainer
from nasion_models.classifier import as_torch, build_classifier, weights_of
from nasion_models.privacy import dp_step
from nasion_models.privacy.accounting import Charge, epsilon_of, round_charge
from nasion_models.training import soft_cross_entropy
from nasion_protos.base.errors import InputError
from nasion_protos.wire.tensors import encode_tensors
from nasion_protos.wire.updates import Report
from tests.support.site_folders import new_site, offer, taking_part, with_policy

PRIVATE = ["privacy.epsilon=8", "federation.rounds=3", "training.steps=2", "training.batch_size=8"]


@pytest.fixture
def site(tmp_path):
    return new_site(tmp_path, subjects=3)


def test_the_accountant_gives_the_known_answer_whole_or_in_parts():
    assert epsilon_of([Charge(1.5, 0.04, 2250)], 1e-5) == pytest.approx(7.33, abs=0.005)
    accountant = RDPAccountant()
    accountant.history = [(1.5, 0.04, 1000), (0.9, 0.01, 300), (1.5, 0.04, 250)]
    found = epsilon_of([Charge(*each) for each in accountant.history], 1e-5)
    assert found == pytest.approx(accountant.get_epsilon(1e-5))


def test_the_noise_that_reaches_the_weights_has_the_stated_sd_and_never_repeats(site):
    """One step of SGD at a rate of 1, with nobody sampled and nothing synthetic."""
    one_step = ["training.synthetic=0"]
    one_step += ["federation.rounds=1", "training.steps=1", "training.optimiser=sgd"]
    one_step += ["training.learning_rate=1", "training.weight_decay=0", "network.width=128"]
    participation, weights = taking_part(site, *PRIVATE, *one_step, "privacy.sample_rate=1e-6")
    study, trainer = participation.offered.plan.study, participation.trainer()
    first, second = (
        np.concatenate([each.ravel() for each in update.tensors.values()])
        for update, _ in (trainer.work(1, weights, {}, trains=True) for _ in range(2))
    )
    sd = round_charge(study).noise_multiplier * study.privacy.gradient_norm / study.privacy.divisor
    assert first.std() == pytest.approx(sd, rel=0.03)
    assert kstest(first / sd, "norm").pvalue > 1e-9
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05


def test_units_are_sampled_at_the_stated_rate_and_afresh():
    first, second = (dp_step.sampled(200_000, 0.04) for _ in range(2))
    assert first.mean() == pytest.approx(0.04, abs=0.003)
    assert (first & second).mean() == pytest.approx(0.04**2, abs=0.0007)


def sum_before_noise(participation, weights, patch):
    """With each subject's draw of windows held fixed, so that two sums can be compared."""
    plan, loss_of = participation.offered.plan, dp_trainer.labelled_loss
    with patch.context() as fixed:
        fixed.setattr(
            dp_trainer,
            "labelled_loss",
            lambda *given: lambda net, _: loss_of(*given)(net, np.random.default_rng(0)),
        )
        classifier = build_classifier(plan, weights).train()
        parameters = dp_step.learning_parameters(classifier, plan.study)
        parts = participation.trainer().gradients(weights, classifier, parameters)
        return dp_step.clipped_sum(parts, sum(v.numel() for v in parameters.values()), 0.01)


def test_removing_a_subject_moves_a_steps_sum_by_no_more_than_the_bound(site, monkeypatch):
    participation, weights = taking_part(site, *PRIVATE, "privacy.sample_rate=1")
    everyone = sum_before_noise(participation, weights, monkeypatch)
    for subject in sorted(site.data.iterdir()):
        away = shutil.move(subject, site.path)
        moved = (everyone - sum_before_noise(participation, weights, monkeypatch)).norm()
        assert 0.0099 < moved <= 0.01 * (1 + 1e-9)
        shutil.move(away, subject)


def test_a_gradient_that_overflows_stays_within_the_bound():
    wild = torch.tensor([[torch.nan, torch.inf, 3e38], [0, 0.3, 0.4]])
    assert_allclose(dp_step.clipped_sum([wild], 3, 1), [0, 0.3, 1.4], atol=1e-6)


@pytest.mark.parametrize("method", ["channel-set", "montagefl", "hfmca"])
def test_each_windows_gradient_is_that_of_its_own_loss(site, method):
    overrides = f"method={method}", "privacy.unit=window", "pretraining.rounds=0"
    participation, _ = taking_part(site, *PRIVATE, *overrides, "privacy.sample_rate=0.3")
    classifier = build_classifier(plan := participation.offered.plan)
    parameters = dp_step.learning_parameters(classifier, plan.study)
    batch = next(participation.trainer()._sampled_windows())
    found = torch.cat([*dp_step.window_gradients(classifier, parameters, batch)])
    for row in (0, -1):
        logits = classifier(as_torch({name: each[row] for name, each in batch.inputs.items()}))
        loss = soft_cross_entropy(logits, torch.from_numpy(batch.targets[row]))
        assert_allclose(found[row], dp_step.gradient_of(loss, parameters)[0], atol=1e-5)
    assert participation.work(1, weights_of(classifier), trains=True).tensors


def test_nothing_leaves_but_noised_weights_and_the_ledger_counts_each_step(site, monkeypatch):
    steps, noise = [], dp_step.noise
    monkeypatch.setattr(dp_step, "noise", lambda *given: steps.append(1) or noise(*given))
    participation, weights = taking_part(site, *PRIVATE)
    sums = participation.sums()
    assert not any(each.any() for each in sums.tensors.values())
    *_, last = (participation.work(number, weights, trains=True) for number in (1, 2, 3))
    assert sums.report == Report(windows=(), subjects=0)
    assert last.report == Report(windows=(), subjects=0, epsilon=last.report.epsilon)
    assert 7.9 < last.report.epsilon <= 8
    assert [charge.steps for charge in Ledger(site.ledger_path).charges()] == [len(steps)] == [6]


def test_after_a_restart_the_same_request_is_free_and_any_other_is_paid(site):
    participation, weights = taking_part(site, *PRIVATE)
    first = participation.work(1, weights, trains=True)
    again = taking_part(site, *PRIVATE)[0].work(1, weights, trains=True)
    assert (encode_tensors(again.tensors), again.report) == (
        encode_tensors(first.tensors),
        first.report,
    )
    for shift in (1, 2):
        other = weights | {"head.bias": weights["head.bias"] + shift}
        assert participation.work(1, other, trains=True).report.epsilon > first.report.epsilon
    with pytest.raises(Declined, match="over the study's own ε of 8"):
        participation.work(2, weights, trains=True)


def test_a_site_stops_at_a_budget_that_spans_studies(site):
    site = with_policy(site.path, "max_epsilon = 9.5")
    with pytest.raises(Declined, match=r"round 2 of study 2 .* over max_epsilon"):
        for number in (1, 2):
            participation, weights = taking_part(site, *PRIVATE, number=number)
            for round in (1, 2, 3):
                participation.work(round, weights, trains=True)
    assert 8 < read_books(site).epsilon(1e-5)["subject"] <= 9.5


def test_subjects_must_be_declared(site):
    shutil.move(site.data / "s01" / "s01.edf", site.data)
    with pytest.raises(InputError, match="nothing says whose recording this is"):
        taking_part(site, *PRIVATE)
    (site.data / "nasion.toml").write_text("[recordings]\nfile_is_subject = true\n")
    assert taking_part(site, *PRIVATE)[0].offered == offer(site, *PRIVATE)
