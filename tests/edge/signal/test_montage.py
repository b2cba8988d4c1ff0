"""Each montage, applied to what some channels measure of one known field."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_edge.channels.channel_names import identify_channels
from nasion_edge.signal.montage import LONGITUDINAL, choose_layout, coverage, mixing
from nasion_protos.base.electrodes import TEN_TWENTY, positions
from nasion_protos.study.schema import Signal

ROUGH = dict(zip(positions(), np.random.default_rng(0).normal(size=len(positions())), strict=True))
SMOOTH = {name: x + 2 * y - z + x * y for name, (x, y, z) in positions().items()}

BIPOLAR, NATIVE = Signal(), Signal(montage="native")
AVERAGE, INTERPOLATE = Signal(reference="average"), Signal(montage="interpolate")
WHOLE_HEADS = {
    "referential": TEN_TWENTY,
    "against Cz": [f"{name}-Cz" for name in TEN_TWENTY if name != "Cz"],
    "against an ear": [f"{name}-A1" for name in TEN_TWENTY],
}
REVERSED = ["-".join(name.split("-")[::-1]) for name in LONGITUDINAL]


def measured(label, field=ROUGH):
    electrode, _, reference = label.partition("-")
    return field[electrode] - field.get(reference, 7.0)


def mixed(signal, labels, field=ROUGH, without=()):
    """The model's channels that are present, and their values."""
    channels = identify_channels(labels)
    layout = choose_layout(signal, channels)
    matrix, present = mixing(signal, layout, channels, frozenset(map(labels.index, without)))
    values = matrix @ [measured(label, field) for label in labels]
    return {name: value for name, value, has in zip(layout, values, present, strict=True) if has}


def exactly(*labels):
    return pytest.approx({label: measured(label) for label in labels})


def against_average(electrodes, field=ROUGH):
    mean = np.mean([field[name] for name in electrodes])
    return {name: field[name] - mean for name in electrodes}


@pytest.mark.parametrize("labels", [*WHOLE_HEADS.values(), LONGITUDINAL, REVERSED])
def test_the_longitudinal_montage_comes_exactly_from_any_wiring(labels):
    assert mixed(BIPOLAR, labels) == exactly(*LONGITUDINAL)


@given(st.sampled_from([BIPOLAR, NATIVE, AVERAGE, INTERPOLATE]), st.data())
def test_the_order_of_a_files_channels_never_matters(signal, data):
    wiring = data.draw(st.sampled_from([*WHOLE_HEADS.values(), REVERSED]))
    labels = data.draw(st.lists(st.sampled_from(wiring), min_size=3, unique=True))
    found, expected = mixed(signal, labels), mixed(signal, sorted(labels))
    assert list(found) == list(expected)
    assert found == pytest.approx(expected, abs=1e-5)


def test_electrodes_against_different_references_are_not_subtracted():
    signal = Signal(channels=("C3-P3", "C4-P4", "C3-C4"))
    labels = ["C3-A1", "P3-A1", "C4-A2", "P4-A2"]
    assert mixed(signal, labels) == exactly("C3-P3", "C4-P4")
    assert coverage(signal, identify_channels(labels)).absent == ("C3-C4",)


def test_electrodes_outside_the_montage_are_paired_with_their_nearest_neighbour():
    found = mixed(BIPOLAR, ["C3", "P3", "FC3", "CP4", "FC4"])
    assert found == exactly("C3-P3", "FC3-C3", "FC4-CP4")


def test_a_faulty_channel_is_bypassed_where_the_wiring_has_another_way():
    assert mixed(BIPOLAR, LONGITUDINAL, without=["C3-P3"]) == exactly(*LONGITUDINAL)
    lost = set(LONGITUDINAL) - mixed(BIPOLAR, TEN_TWENTY, without=["C3"]).keys()
    assert lost == {"F3-C3", "C3-P3"}


def test_native_keeps_the_channels_and_turns_pairs_front_to_back():
    assert mixed(NATIVE, ["O1", "C3", "Fp2"]) == exactly("Fp2", "C3", "O1")
    assert mixed(NATIVE, ["P3-C3", "F4-C4"]) == exactly("C3-P3", "F4-C4")


def test_native_with_fixed_channels_masks_those_that_a_site_lacks():
    signal = Signal(montage="native", channels=("C3", "Cz", "C4"))
    assert mixed(signal, ["C4", "O1", "C3"]) == exactly("C3", "C4")


@pytest.mark.parametrize("labels", WHOLE_HEADS.values())
def test_the_average_reference_is_the_same_from_any_common_reference(labels):
    assert mixed(AVERAGE, labels) == pytest.approx(against_average(TEN_TWENTY))


def test_the_average_leaves_out_a_faulty_channel_and_needs_connected_ones():
    others = [name for name in TEN_TWENTY if name != "O1"]
    assert mixed(AVERAGE, TEN_TWENTY, without=["O1"]) == pytest.approx(against_average(others))
    assert mixed(AVERAGE, ["C3-P3", "C4-P4"]) == {}


@pytest.mark.parametrize("labels", WHOLE_HEADS.values())
def test_interpolation_keeps_what_was_measured(labels):
    assert mixed(INTERPOLATE, labels) == pytest.approx(against_average(TEN_TWENTY), abs=0.01)


def test_interpolation_recovers_a_smooth_field_and_says_what_it_estimated():
    lacking = {"F3", "Cz", "P4", "T7"}
    labels = [name for name in TEN_TWENTY if name not in lacking]
    expected = against_average(TEN_TWENTY, SMOOTH)
    for wiring in (labels, LONGITUDINAL):
        assert mixed(INTERPOLATE, wiring, SMOOTH) == pytest.approx(expected, abs=0.1)
    assert set(coverage(INTERPOLATE, identify_channels(labels)).estimated) == lacking


@pytest.mark.parametrize(
    ("labels", "layout"),
    [
        (["C3-A2"], ("C3-A2",)),
        (["EEG C4-M1", "EEG C3-M2"], ("C3-M2", "C4-M1")),
        (["F4-M1", "C4-M1", "O1-M2"], ("F4-C4", "O1-M2")),
        (["C3", "A1", "A2"], ("C3-A1",)),
    ],
)
def test_an_electrode_that_is_connected_only_to_an_ear_is_taken_against_it(labels, layout):
    channels = identify_channels(labels)
    assert choose_layout(Signal(), channels) == layout
    assert mixing(Signal(), layout, channels)[1].all()
