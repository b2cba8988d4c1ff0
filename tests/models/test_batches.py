"""Drawing batches, and the augmentations that any method can use."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nasion.simulation.studies import load_study, plan_for
from nasion_models.augmentations.levels import shift_levels
from nasion_models.augmentations.mirror import mirror
from nasion_models.augmentations.subsets import drop_channels, keep_channels
from nasion_models.examples import Batch, Examples
from nasion_models.scaling import moments_of, scaling_from, sums_of


def rng():
    return np.random.default_rng(0)


def numbered(labels, subjects=None, starts=(0,)):
    """Each window's one value is its row."""
    rows = np.arange(len(labels))
    inputs = {"vector": rows[:, None].astype(np.float32)}
    subjects = np.zeros_like(rows) if subjects is None else np.array(subjects)
    return Examples(inputs, np.array(labels), subjects, ~np.isin(rows, starts))


def test_a_class_of_one_window_in_a_thousand_is_drawn_as_often_as_the_rest():
    examples = numbered([1] + [0] * 999 + [-1] * 500, [0] * 990 + [1] * 510)
    batch = examples.draw(8000, rng(), classes=2)
    rows = batch.inputs["vector"].ravel()
    assert_allclose(batch.targets.mean(axis=(0, 1)), 0.5, atol=0.02)
    assert np.mean(rows >= 990) == pytest.approx(0.25, abs=0.02)  # a subject with few windows
    assert rows.max() < 1000


def test_a_sequence_never_crosses_a_gap_and_its_padding_has_no_label():
    batch = numbered([0] * 6 + [1] * 2, starts=(0, 6)).draw(300, rng(), classes=2, time=4)
    sequences = batch.inputs["vector"][..., 0].astype(int)
    assert {*map(tuple, sequences)} == {(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5), (6, 7, 7, 7)}
    assert (batch.targets[sequences[:, 0] == 6] == [[0, 1], [0, 1], [0, 0], [0, 0]]).all()


def test_pretraining_draws_windows_whatever_their_labels():
    drawn = [
        numbered(labels).draw_unlabelled(50, rng())["vector"]
        for labels in ([-1] * 9, [0] * 8 + [1])
    ]
    assert_array_equal(*drawn)


def test_each_shared_average_is_of_different_windows_and_never_one_windows_value():
    values = np.eye(40, dtype=np.float32)
    lone = np.where(np.arange(40) == 3, 5, np.nan).astype(np.float32)
    inputs = {"vector": np.column_stack([values, lone])}
    examples = Examples(inputs, np.full(40, -1), np.zeros(40, int), np.zeros(40, bool))
    averages = examples.averages(30, 10, rng())["vector"]
    assert (np.isclose(averages[:, :40], 0.1).sum(axis=1) == 10).all()
    assert np.isnan(averages[:, 40]).all()


def graph_inputs():
    channels = np.tile(np.arange(6, dtype=np.float32), (500, 3, 1))
    channels[..., 5] = np.nan
    pairs = 10 * channels[..., None] + channels[:, :, None]
    return {"channels": channels[..., None].copy(), "pairs": pairs[..., None]}


@pytest.mark.parametrize("smaller", [False, True])
def test_a_subset_of_the_montage_is_the_same_in_every_input_and_at_every_time(smaller):
    inputs = graph_inputs()
    if smaller:
        inputs = keep_channels(inputs, 3, rng())
    else:
        drop_channels(inputs, 0.9, rng())
    channels = inputs["channels"][..., 0]
    assert_array_equal(inputs["pairs"][..., 0], 10 * channels[..., None] + channels[:, :, None])
    assert_array_equal(channels[:, 0], channels[:, 2])
    kept = set(np.isfinite(channels[:, 0]).sum(axis=1))
    assert kept == ({3} if smaller else {1, 2, 3, 4, 5})


def test_a_level_shift_moves_all_channels_alike_and_leaves_relative_values():
    inputs = {"channels": np.zeros((4000, 1, 3, 3), np.float32)}
    columns = {"channels": ("set/power", "set/power/relative", "other/plain")}
    shift_levels(inputs, columns, {"channels": np.float32([4, 1, 1])}, 0.5, rng())
    assert_allclose(inputs["channels"].std(axis=(0, 1, 2)), [2, 0, 0], atol=0.1)
    assert (inputs["channels"] == inputs["channels"][:, :, :1]).all()


def test_mirroring_swaps_the_sides_and_the_classes_together():
    settings = ["signal.channels=[C3, Cz, C4]", "features.leading_s=[]", "features.split_hz=[]"]
    plan = plan_for(load_study("imagery", overrides=[*settings, "training.mirror=[LEFT, right]"]))
    # C3:C3, C3:Cz, C3:C4, Cz:Cz, Cz:C4, C4:C4
    inputs = {"vector": np.tile(np.arange(6.0), (400, 1, 1)), "positions": np.ones((400, 1, 3, 3))}
    batch = mirror(Batch(inputs, np.tile([1.0, 0], (400, 1, 1))), plan, rng())
    flipped = batch.targets[:, 0, 1] == 1
    assert flipped.mean() == pytest.approx(0.5, abs=0.07)
    assert (batch.inputs["vector"][flipped] == [5, 4, 2, 3, 1, 0]).all()
    assert (batch.inputs["vector"][~flipped] == np.arange(6)).all()
    assert (batch.inputs["positions"][flipped] == [-1, 1, 1]).all()


def test_scaling_from_sums_is_that_of_the_rows_with_sites_weighing_equally():
    small, large = rng().normal(3, 2, (100, 2)), rng().normal(-1, 1, (400, 2))
    large[:, 1] = np.nan
    sums = [sums_of({"vector": rows}, {"vector": ("a", "b")}) for rows in (small, large)]
    total = {"vector": sum(moments_of(each)["vector"] for each in sums)}
    scaling, evened = scaling_from(total), np.concatenate([small] * 4 + [large])
    assert_allclose(scaling["scaling.vector.mean"], np.nanmean(evened, axis=0), rtol=1e-5)
    assert_allclose(scaling["scaling.vector.sd"], np.nanstd(evened, axis=0), rtol=1e-5)
