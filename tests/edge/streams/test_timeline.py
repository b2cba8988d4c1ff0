import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_edge.streams.timeline import Timeline

RATE_HZ = 100
EVEN = 1000 + np.arange(1000) / RATE_HZ


def gaps_in(stamps, cuts=()):
    """(index, start_s) of each sample that follows a gap."""
    timeline, found, seen = Timeline(RATE_HZ), [], 0
    for chunk in np.split(stamps, cuts):
        stretches = timeline.split(chunk)
        found += [(seen + each.part.start, each.start_s) for each in stretches if each.after_gap]
        seen += len(chunk)
    return found


@given(st.sets(st.integers(1, 999), max_size=30))
def test_a_gap_keeps_its_length_and_a_jump_back_takes_no_time_however_samples_arrive(cuts):
    stamps = EVEN + 10 * (np.arange(1000) >= 300) - 500 * (np.arange(1000) >= 700)
    assert gaps_in(stamps, sorted(cuts)) == [(300, pytest.approx(13)), (700, pytest.approx(17))]


def test_bursts_stamped_on_arrival_are_no_gap_but_a_missing_burst_is():
    bursts = np.floor(EVEN)
    assert gaps_in(bursts) == []
    assert gaps_in(np.delete(bursts, range(400, 500))) == [(400, pytest.approx(5))]


def test_jitter_and_a_drifting_clock_are_no_gap():
    jitter = np.random.default_rng(0).uniform(-0.1, 0.1, 100_000)
    assert gaps_in(np.arange(100_000) / (0.99 * RATE_HZ) + jitter) == []


def test_samples_after_skipped_ones_follow_a_gap_at_their_true_time():
    timeline = Timeline(RATE_HZ)
    timeline.skip(EVEN[:500])
    [stretch] = timeline.split(EVEN[500:])
    assert (stretch.start_s, stretch.after_gap) == (5, True)
