import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from nasion.simulation.studies import load_study, plan_for
from nasion_edge.features.arithmetic.riemann import affine_distance
from nasion_models.classifier import build_classifier, probabilities_of
from nasion_models.networks.graph_lstm import combined_graph, memory_weight
from nasion_models.onnx_files.export import example_inputs

PLAN = plan_for(load_study("seizure", method="graph-lstm"))
IN_A_ROW = np.ones(9, bool)


def test_the_memory_weight_is_one_for_equal_covariances_and_falls_with_distance():
    first = np.cov(np.random.default_rng(0).normal(size=(4, 50)))
    gains = np.array([1, 1.5, 3, 10])
    squared = affine_distance(first, gains[:, None, None] * first) ** 2 / 4
    weights = memory_weight(torch.tensor(squared), torch.tensor(np.log(2))).numpy()
    assert weights[0] == pytest.approx(1)
    assert_allclose(weights, np.exp(-(np.log(gains) ** 2) / 2**2))
    assert (np.diff(weights) < 0).all()


@torch.no_grad()
@pytest.mark.parametrize("squared_distance", [0, 0.7, 50])
def test_the_lstm_is_given_its_last_output_times_the_memory_weight(squared_distance):
    memory = build_classifier(PLAN).memory
    width = memory.width
    oracle = torch.nn.LSTMCell(width, width)
    torch_order = torch.arange(4 * width).reshape(4, width)[[0, 1, 3, 2]].ravel()
    oracle.weight_ih[:], oracle.weight_hh[:] = memory.gates.weight[torch_order].split(width, dim=1)
    oracle.bias_ih[:], oracle.bias_hh[:] = memory.gates.bias[torch_order], 0
    x, state = torch.randn(3, width), torch.rand(3, memory.state_width)
    _, after = memory(torch.cat([x, torch.full((3, 1), squared_distance)], dim=1), state)
    kept = np.exp(-squared_distance) * state[:, width : 2 * width]
    output, cell = oracle(x, (kept, state[:, :width]))
    assert_allclose(after[:, : 2 * width], torch.cat([cell, output], dim=1), atol=1e-6)


def test_the_graph_mixes_absolute_adjacencies_and_is_normalised_by_degree():
    halves = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 5, 2)).astype(np.float32)
    adjacencies = (halves + halves.swapaxes(0, 1)) * (1 - np.eye(5, dtype=np.float32))[..., None]
    edges = 0.3 * abs(adjacencies[..., 0]) + 0.7 * abs(adjacencies[..., 1]) + np.eye(5)
    root = np.diag(edges.sum(axis=1) ** -0.5)
    found = combined_graph(torch.tensor(adjacencies[None]), torch.tensor([0.3, 0.7]))[0]
    assert_allclose(found, root @ edges @ root, atol=1e-6)


def test_a_window_depends_on_the_past_only_and_on_nothing_before_a_gap():
    classifier, inputs = build_classifier(PLAN), example_inputs(PLAN, windows=9, channels=3)
    with_gap = np.arange(9) != 6
    before = [probabilities_of(classifier, inputs, follows) for follows in (IN_A_ROW, with_gap)]
    inputs["channels"][4] += 3
    after = [probabilities_of(classifier, inputs, follows) for follows in (IN_A_ROW, with_gap)]
    changed = [np.flatnonzero((a != b).any(axis=1)) for a, b in zip(before, after, strict=True)]
    assert changed[0].tolist() == [4, 5, 6, 7, 8]
    assert changed[1].tolist() == [4, 5]


@pytest.mark.parametrize("method", ["channel-set", "hfmca", "graph-lstm"])
def test_neither_the_order_of_channels_nor_absent_ones_matter(method):
    plan = plan_for(load_study("seizure", method=method))
    classifier, inputs = build_classifier(plan), example_inputs(plan, windows=9, channels=4)
    other = dict(inputs)
    for name in inputs.keys() - {"vector"}:
        for axis in (1, 2) if name == "pairs" else (1,):
            other[name] = np.insert(np.take(other[name], [2, 0, 3, 1], axis), 1, np.nan, axis)
    expected = probabilities_of(classifier, inputs, IN_A_ROW)
    assert_allclose(probabilities_of(classifier, other, IN_A_ROW), expected, atol=1e-6)
    assert np.ptp(expected[:, 0]) > 1e-4
