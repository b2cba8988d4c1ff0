import mne
import numpy as np

from nasion_protos.base.electrodes import electrode_named, positions


def degrees_from(montage):
    theirs = mne.channels.make_standard_montage(montage).get_positions()["ch_pos"]
    ours = {name: positions()[electrode_named(name)] for name in theirs}
    cosines = [ours[name] @ place / np.linalg.norm(place) for name, place in theirs.items()]
    return np.degrees(np.arccos(np.clip(cosines, -1, 1)))


def test_every_electrode_of_mnes_10_05_system_has_a_name():
    theirs = mne.channels.make_standard_montage("colin27_1005").ch_names
    assert [name for name in theirs if electrode_named(name) is None] == []


def test_positions_agree_with_biosemis_sphere():
    assert degrees_from("biosemi64").max() < 5


def test_positions_agree_with_mnes_sphere_once_its_equator_is_raised():
    # MNE's equator runs through the nasion, and ours through Fpz.
    theirs = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    for name, (x, y, z) in theirs.items():
        polar, turn = np.arctan2(np.hypot(x, y), z) * 90 / 72, np.arctan2(y, x)
        place = np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar)
        assert positions()[name] @ place > np.cos(np.radians(5)), name


def test_old_names_in_any_case_are_the_new_electrodes():
    assert list(map(electrode_named, ["t3", "T4", " T5", "T6", "FP1", "X1"])) == [
        *("T7", "T8", "P7", "P8", "Fp1", None)
    ]
