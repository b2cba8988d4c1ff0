from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_edge.training.dataset import LabelledRecording
from nasion_edge.training.selection import choose_holdout
from tests.support.tiny_studies import tiny_plan


def site(*labels):
    """One subject for each list of labels, with two recordings."""
    return [
        LabelledRecording(Path(f"s{n}", file), f"s{n}", 60, (), None, np.array(own, np.int8))
        for n, own in enumerate(labels)
        for file in ("a.edf", "b.edf")
    ]


def held_out(recordings, **settings):
    return choose_holdout(recordings, tiny_plan(**settings).study)


@pytest.mark.parametrize(
    ("subjects", "share", "count"),
    [(10, 0, 0), (10, 0.3, 3), (10, 0.39, 3), (3, 0.1, 1), (2, 0.9, 1), (1, 0.5, 0), (3, None, 0)],
)
def test_the_share_is_rounded_down_but_a_subject_is_spared_if_asked_for(subjects, share, count):
    assert len(held_out(site(*[[0, 1]] * subjects), holdout=share)) == count


def test_by_default_a_large_site_holds_some_out_chosen_by_the_seed_alone():
    recordings = site(*[[0, 1]] * 40)
    chosen = held_out(recordings, seed=1)
    assert 0 < len(chosen) < 20
    assert chosen == held_out(recordings[::-1], seed=1) != held_out(recordings, seed=2)


@given(
    st.lists(st.sampled_from([[0], [1], [0, 1], [-1], [0, -1]]), min_size=1, max_size=12),
    st.floats(0, 0.99),
    st.integers(0, 99),
)
def test_no_class_leaves_training_and_a_holdout_has_two_to_score(labels, share, seed):
    recordings = site(*labels)
    chosen = held_out(recordings, holdout=share, seed=seed)

    def classes(subjects):
        return {int(x) for r in recordings if r.subject in subjects for x in r.labels if x >= 0}

    everyone = {recording.subject for recording in recordings}
    assert classes(everyone - chosen) == classes(everyone)
    assert classes(chosen) == ({0, 1} if chosen else set())
