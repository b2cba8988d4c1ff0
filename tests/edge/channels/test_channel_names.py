import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_edge.channels.channel_names import identify_channels, require_eeg
from nasion_protos.base.electrodes import OLD_NAMES, TEN_TWENTY, positions
from nasion_protos.base.errors import InputError

CANONICAL = {name: name for name in positions()} | OLD_NAMES
names = st.sampled_from(sorted(CANONICAL))
cases = st.sampled_from([str, str.upper, str.lower, str.title])
prefixes = st.sampled_from(["", " ", "EEG ", "EEG_", "EEG-", "EEG:", "EEG.", "EEG", "POL ", "RAW_"])
paddings = st.sampled_from(["", ".", "..", "   ", "\0\0", "-0", "-1", " (uV)", " [µV]"])


def pair_of(label):
    (channel,) = identify_channels([label])
    return channel.electrode, channel.reference


def electrodes_of(labels):
    return {c.label: c.electrode for c in identify_channels(labels) if c.used}


def banks(letters, size=32):
    return [f"{letter}{number + 1}" for letter in letters for number in range(size)]


@given(names, cases, prefixes, st.sampled_from(["", "-Ref", "_REF", " - ref", "-G2"]), paddings)
def test_an_electrode_is_found_under_any_vendors_wrapping(name, case, prefix, suffix, padding):
    assert pair_of(case(prefix + name + suffix) + padding) == (CANONICAL[name], None)


@given(names, names, cases, prefixes, st.sampled_from(["-", " - ", ":", "–", "/", "_"]), paddings)
def test_a_pair_keeps_its_direction(first, second, case, prefix, between, padding):
    label = case(prefix + first + between + second) + padding
    assert pair_of(label) == (CANONICAL[first], CANONICAL[second])


@given(st.lists(st.text(max_size=20) | names | st.tuples(names, names).map("-".join), max_size=12))
def test_any_labels_give_one_channel_each_and_no_pair_twice(labels):
    channels = identify_channels(labels)
    assert [channel.label for channel in channels] == labels
    assert all(channel.used != bool(channel.left_out) for channel in channels)
    pairs = [frozenset((c.electrode, c.reference)) for c in channels if c.used]
    assert len(set(pairs)) == len(pairs)
    assert all(c.electrode in positions() for c in channels if c.used)


@given(st.permutations([*banks("AB"), "EXG1", "Status"]))
def test_the_order_of_numbered_labels_does_not_matter(labels):
    assert electrodes_of(labels) == electrodes_of(banks("AB"))


@pytest.mark.parametrize(
    ("label", "pair"),
    [
        ("EEG T3-LE", ("T7", "linked-ears")),
        ("C3-A1A2", ("C3", "linked-ears")),
        ("C3-(M1+M2)/2", ("C3", "linked-mastoids")),
        ("C3-AVG", ("C3", "average")),
        ("C3M2", ("C3", "M2")),
        ("C3 (A2)", ("C3", "A2")),
        ("EEG Fp1-EEG F7", ("Fp1", "F7")),
        ("FP1-CS2", ("Fp1", "cs2")),
        *(
            (label, (None, None))
            for label in ("Delta_TP9", "CQ_AF3", "C3P", "POL $A1", "C3-X9", "P3-01")
        ),
    ],
)
def test_references_are_read_and_half_understood_labels_are_not(label, pair):
    assert pair_of(label) == pair


@pytest.mark.parametrize(
    ("label", "reason"),
    [
        ("EEG EKG1-REF", "ECG"),
        ("EOG Fp1-F7", "EOG"),
        ("EEG LOC-REF", "EOG"),
        ("Chin1-Chin2", "EMG"),
        ("STI 014", "trigger"),
        ("SpO2", "pulse or oxygen"),
        ("-", "placeholder"),
        ("Cz-Cz", "measured against itself"),
    ],
)
def test_other_signals_are_left_out_with_the_reason(label, reason):
    assert identify_channels([label])[0].left_out == reason


def test_repeated_and_reversed_pairs_are_used_once():
    channels = identify_channels(["T7-P7", "P7-T7", "T8-P8-0", "T4-T6"])
    assert [c.left_out for c in channels] == [
        None,
        "reverse of T7-P7",
        None,
        "duplicate of T8-P8-0",
    ]


def test_the_map_outranks_kinds_and_kinds_outrank_labels():
    channels = identify_channels(
        ["Fp1", "C3", "Ch3", "O2", "Pz"],
        kinds=["EOG", "EEG", "misc", None, ""],
        channel_map={"ch3": "c3", "O2": ""},
    )
    assert [(c.label, c.electrode) for c in channels if c.used] == [("Ch3", "C3"), ("Pz", "Pz")]
    with pytest.raises(InputError, match='"Ch1" "Fq1", which is not an electrode'):
        identify_channels(["Ch1"], channel_map={"Ch1": "Fq1"})


@pytest.mark.parametrize(
    "labels",
    [
        banks("ABCDEFGH", 16),
        banks("ABC"),
        [*banks("ABCD")[:-1]],
        banks("ACFOPT", 8),
        [f"{bank}{n}-{bank}{n + 1}" for bank in "ABC" for n in range(1, 9)],
        [f"{label}-B32" for label in banks("AB")],
        banks("E"),
    ],
)
def test_numbers_of_no_known_cap_are_placed_nowhere(labels):
    assert electrodes_of(labels) == {}


def test_numbered_extras_do_not_cost_named_electrodes_their_place():
    sleep = ["C3", "C4", "O1", "O2", "A1", "A2"]
    assert list(electrodes_of([*sleep, "E1", "E2", *banks("X", 7)])) == sleep
    assert list(electrodes_of([*TEN_TWENTY, *banks("AG", 8)])) == list(TEN_TWENTY)
    assert list(electrodes_of([*TEN_TWENTY, *banks("E")])) == list(TEN_TWENTY)
    assert len(electrodes_of(list(positions()))) == len(positions())


def test_biosemi_numbers_stand_for_the_electrodes_of_its_caps():
    assert [electrodes_of(banks("A"))[name] for name in ("A1", "A8", "A32")] == ["Fp1", "C3", "Cz"]
    assert [electrodes_of(banks("AB"))[name] for name in ("A13", "B16")] == ["C3", "Cz"]
    dense = electrodes_of(banks("ABCD"))
    wires = ("A1", "A19", "A23", "C21", "C17", "D19", "B22", "D23", "C4")
    assert [dense[wire] for wire in wires] == [
        "Cz",
        "Pz",
        "Oz",
        "Fz",
        "Fpz",
        "C3",
        "C4",
        "T7",
        "F4",
    ]
    for letters in ("ABCD", "ABCDE", "ABCDEFGH"):
        assert set(TEN_TWENTY) <= set(electrodes_of(banks(letters)).values())


@pytest.mark.parametrize("cap", ["32", "65_1.0", "129", "257"])
def test_egi_numbers_lie_nearest_the_electrodes_that_they_stand_for(cap):
    places = mne.channels.make_standard_montage(f"GSN-HydroCel-{cap}").get_positions()["ch_pos"]
    found = electrodes_of(list(places))
    assert sorted(found.values()) == sorted([*TEN_TWENTY, "Oz"])
    points = np.array([places[label] for label in found])
    ideal = np.array([positions()[electrode] for electrode in found.values()])
    # A real head is not a sphere, so fit one to the other first.
    fitted = np.c_[points, np.ones(20)] @ np.linalg.lstsq(np.c_[points, np.ones(20)], ideal)[0]
    assert (fitted @ ideal.T).argmax(axis=1).tolist() == list(range(20))


def test_too_few_known_electrodes_are_refused_with_the_way_to_name_them():
    labels = [f"Ch{number + 1}" for number in range(19)]
    with pytest.raises(InputError) as refusal:
        require_eeg(identify_channels([*labels, "C3", "C4"]), "night.edf")
    for part in ("night.edf: 2 of 21", '"Ch1" … "Ch19"', 'Ch1 = "Fp1"', "site.toml", "--channels"):
        assert part in str(refusal.value)
    with pytest.raises(InputError, match="0 of 2"):
        require_eeg(identify_channels(["A1-A2", "ECG"]), "night.edf")
    require_eeg(identify_channels(["C3-P3", "ECG", "X1"]), "night.edf")
