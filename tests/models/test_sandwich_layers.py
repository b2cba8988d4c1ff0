import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.metrics.pairwise import rbf_kernel
from torch.nn.functional import conv2d

from nasion.simulation.studies import load_study, plan_for
from nasion_edge.signal.montage import layout_positions
from nasion_models.classifier import as_torch, build_classifier, probabilities_of
from nasion_models.examples import Examples
from nasion_models.sandwich import SLOTS
from nasion_models.sandwich.assembly import first_weights, for_classes, own_model
from nasion_models.sandwich.mmd import misalignment, squared_mmd
from nasion_models.sandwich.steps import SiteSteps

LAYOUT = ("C3", "Cz", "C4-P4")
BACKBONES = ["shallow", "inception"]


def built(*overrides, method="sandwich"):
    plan = plan_for(load_study("imagery", method=method, overrides=overrides))
    return plan, first_weights(plan, layout_positions(LAYOUT), "north")


def windows(plan, count=6, layout=LAYOUT):
    shape = (count, len(layout), plan.study.signal.window_samples)
    samples = np.random.default_rng(0).standard_normal(shape, np.float32)
    return {"samples": samples, "positions": np.tile(layout_positions(layout), (count, 1, 1))}


def test_mmd_is_that_of_an_rbf_kernel_as_wide_as_the_mean_distance():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(5, 7)), rng.normal(1, 1, size=(4, 7))
    gamma = 1 / pdist(np.vstack([x, y]), "sqeuclidean").mean()
    xx, yy, xy = (rbf_kernel(*pair, gamma=gamma).mean() for pair in [(x, x), (y, y), (x, y)])
    assert squared_mmd(torch.tensor(x), torch.tensor(y)).item() == pytest.approx(xx + yy - 2 * xy)
    assert squared_mmd(torch.tensor(x), torch.tensor(x)).item() == pytest.approx(0)


def test_mmd_gains_nothing_from_shrinking_the_features():
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    x, y = torch.tensor(np.random.default_rng(0).normal(size=(2, 5, 7)))
    squared_mmd(scale * x, scale * (y + 1)).backward()
    assert scale.grad.item() == pytest.approx(0, abs=1e-12)


def test_mmd_pairs_each_source_with_the_target_in_the_classes_that_they_share():
    features = {site: torch.randn(4, 3) for site in "abc"}
    labels = {"a": [0, 0, 1, 1], "b": [0, 1, 2, 2], "c": [2, 2, 0, 0]}
    labels = {site: torch.tensor(own) for site, own in labels.items()}
    terms = misalignment(features, labels, "A")
    assert len(terms) == 3
    assert terms[2] == squared_mmd(features["a"][:2], features["c"][2:])
    assert len(misalignment(features, labels, None)) == 5


@torch.no_grad()
def test_the_shallow_extractors_one_kernel_is_a_temporal_then_a_spatial_convolution():
    plan, weights = built()
    encoder, inputs = build_classifier(plan, weights).encoder, as_torch(windows(plan))
    seen = []
    encoder.norm.register_forward_hook(lambda _, given, out: seen.append(given[0]))
    encoder(inputs, {})
    in_time = conv2d(inputs["samples"][:, None], encoder.temporal[:, None, None])
    in_space = conv2d(in_time, encoder.spatial.transpose(1, 2)[..., None])
    assert_allclose(seen[0], in_space[:, :, 0], atol=1e-5)


@pytest.mark.parametrize("backbone", BACKBONES)
def test_an_extractor_finds_its_channels_in_any_order_and_ignores_others(backbone):
    plan, weights = built(f"network.name={backbone}")
    classifier, wider = build_classifier(plan, weights), windows(plan, layout=("O1", *LAYOUT[::-1]))
    own = {name: values[:, :0:-1] for name, values in wider.items()}
    expected = probabilities_of(classifier, own)
    assert_allclose(probabilities_of(classifier, wider), expected, atol=1e-6)
    assert np.ptp(expected[:, 0]) > 1e-5


@torch.no_grad()
@pytest.mark.parametrize("backbone", BACKBONES)
def test_a_deep_set_lets_a_trial_see_its_own_subject_only_in_any_order(backbone):
    middle = build_classifier(*built(f"network.name={backbone}")).memory
    maps, groups = torch.randn(6, *middle.features), torch.tensor([0, 0, 0, 1, 1, 1])
    before = middle.grouped(maps, groups)
    order = [5, 0, 2, 4, 1, 3]
    assert_allclose(middle.grouped(maps[order], groups[order]), before[order], atol=1e-6)
    maps[0] += 5
    changed = (middle.grouped(maps, groups) - before).abs().amax(dim=1) > 1e-6
    assert changed.tolist() == [True] * 3 + [False] * 3


@torch.no_grad()
def test_at_inference_the_deep_set_has_the_running_mean_of_the_past():
    middle = build_classifier(*built("features.baseline_s=10")).memory
    maps, blank = torch.randn(30, *middle.features), torch.zeros(1, middle.state_width)
    state, in_turn = blank, []
    for number, window in enumerate(maps):
        output, state = middle(window[None], state)
        in_turn.append(output)
        if number == 6:
            mean = middle.summaries[0](maps[:7]).mean(dim=0).ravel()
            assert_allclose(state[0, 1 : 1 + len(mean)], mean, atol=1e-5)
    assert state[0, 0] == 20  # windows in baseline_s: older ones fade
    outputs, last = middle.along(maps, blank)
    assert_allclose(outputs, torch.cat(in_turn), atol=1e-5)
    assert_allclose(last, state, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "classes"),
    [("sandwich", ("left", "rest")), ("sandwich-mmd", ("left", "right", "rest"))],
)
def test_a_private_head_has_its_sites_classes_and_a_unified_one_all(method, classes):
    plan, weights = built("labels.rest=[T0]", method=method)
    weights = for_classes(plan, weights, np.array([True, False, True]))
    own_plan, own_weights = own_model(plan, LAYOUT, weights)
    assert (own_plan.study.classes, own_plan.study.signal.channels) == (classes, LAYOUT)
    whole = probabilities_of(build_classifier(plan, weights), windows(plan))
    own = probabilities_of(build_classifier(own_plan, own_weights), windows(plan))
    assert_allclose(own, whole[:, [plan.study.classes.index(c) for c in classes]], atol=1e-6)
    assert len(own_weights[SLOTS]) == 3


def test_batches_are_grouped_by_subject_and_a_small_site_repeats_only_so_often():
    plan, weights = built("sandwich.most_repeats=30", "federation.rounds=4", "training.steps=99")
    subjects = np.arange(40) % 4
    inputs = windows(plan, 40) | {"vector": subjects[:, None]}
    examples = Examples(inputs, np.arange(40) // 20, subjects, np.zeros(40, bool))
    drawn = examples.draw(200, np.random.default_rng(0), classes=2, together=5)
    owners = drawn.inputs["vector"].reshape(-1, 5)
    assert (owners == owners[:, :1]).all()
    assert set(owners.ravel()) == {0, 1, 2, 3}
    quota = SiteSteps(plan, weights, examples, "small", 1).quota
    assert quota * plan.study.training.batch_size * 4 == 30 * 40
