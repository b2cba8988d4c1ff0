import numpy as np
import pytest
import torch
from scipy.linalg import inv, sqrtm, svdvals
from scipy.special import logsumexp

from nasion.simulation.studies import load_study, plan_for
from nasion_models.classifier import as_torch, build_classifier
from nasion_models.objectives.hfmca import contrastive_term, log_determinant_loss
from nasion_models.onnx_files.export import example_inputs


def related(samples=300):
    rng = np.random.default_rng(0)
    cause = rng.normal(size=(samples, 6))
    return 1 / (1 + np.exp(-cause[:, :5])), cause[:, None] + rng.normal(size=(samples, 4, 6))


def prepared(method, *overrides):
    plan = plan_for(load_study("seizure", method=method, overrides=overrides))
    inputs = example_inputs(plan, windows=16, channels=4)
    if "samples" in inputs:
        inputs["samples"] = np.nan_to_num(inputs["samples"])
    return build_classifier(plan), {name: values[:, None] for name, values in inputs.items()}


def test_the_loss_is_the_sum_of_log_one_minus_squared_canonical_correlations():
    h, z = related()
    of_h = np.einsum("ni,nj->ij", h, h) / 300 + 1e-3 * np.eye(5)
    of_z = np.einsum("nvi,nvj->ij", z, z) / 1200 + 1e-3 * np.eye(6)
    cross = np.einsum("ni,nvj->ij", h, z) / 1200
    correlations = svdvals(inv(sqrtm(of_h)) @ cross @ inv(sqrtm(of_z)))
    found = log_determinant_loss(torch.tensor(h), torch.tensor(z))
    assert found.dtype == torch.float64
    assert found.item() == pytest.approx(np.log(1 - correlations**2).sum(), rel=1e-9)
    assert found < log_determinant_loss(torch.tensor(h[::-1].copy()), torch.tensor(z)) - 1


def test_the_plus_plus_term_is_a_logsumexp_of_cosines_to_the_other_samples():
    h, z = related(7)
    means = z.mean(axis=1)[:, :5]
    cosines = h @ means.T / np.outer(np.linalg.norm(h, axis=1), np.linalg.norm(means, axis=1))
    expected = np.mean([logsumexp(np.delete(cosines[i], i) / 0.07) for i in range(7)])
    found = contrastive_term(torch.tensor(h), torch.tensor(z[..., :5]))
    assert found.item() == pytest.approx(expected)


def test_the_plus_plus_variant_adds_that_term_with_its_weight():
    def loss(weight):
        classifier, inputs = prepared("hfmca", f"pretraining.contrast={weight}")
        return classifier.objective.loss(classifier, inputs, np.random.default_rng(0)).item()

    plain, half, whole = loss(0), loss(0.5), loss(1)
    assert abs(half - plain) > 0.1
    assert whole - plain == pytest.approx(2 * (half - plain), rel=1e-4)


@torch.no_grad()
def test_views_stay_with_their_own_sample():
    classifier, inputs = prepared("hfmca")
    before = classifier.objective.project(classifier, inputs, np.random.default_rng(0))
    inputs["samples"][5] *= 3
    after = classifier.objective.project(classifier, inputs, np.random.default_rng(0))
    assert before.shape == (16, 4, 64)
    changed = (before - after).abs().amax(dim=2) > 1e-6
    assert changed[5].all()
    assert changed.sum() == 4
    assert (before[:, 0] != before[:, 1]).any()


def test_masked_features_are_hidden_from_the_encoder_and_alone_count_in_the_loss():
    classifier, inputs = prepared("graph-lstm", "pretraining.mask_share=0.4")
    true, known = (
        each["channels"]
        for each in classifier.scaled(as_torch({"channels": inputs["channels"][:, 0]}))
    )
    seen = {}
    classifier.encoder.first.register_forward_hook(lambda _, given, out: seen.update(x=given[0]))
    classifier.objective.decoder.register_forward_hook(lambda _, given, out: seen.update(y=out))
    loss = classifier.objective.loss(classifier, inputs, np.random.default_rng(0))
    hidden = (seen["x"][..., : true.shape[2]] == 0) & (known == 1)
    assert (hidden.sum() / known.sum()).item() == pytest.approx(0.4, abs=0.03)
    assert loss.item() == pytest.approx(((seen["y"] - true)[hidden] ** 2).mean().item(), rel=1e-5)
