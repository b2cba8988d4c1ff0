"""Windows are 4 s long and 1 s apart, so the one at index N ends at N + 4 s."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nasion_edge.inference.alarms import Alarm, Alarms, alarms_in
from nasion_edge.inference.predictor import Predictions
from nasion_protos.study.schema import Events
from tests.support.tiny_studies import tiny_plan

PLAIN = {"smoothing_s": 0, "start_above": 0.8, "end_below": 0.4, "min_duration_s": 0}


def changes(probabilities, *, onsets_s=None, cuts=(), **rule):
    events = Events(label="event", **PLAIN | rule)
    alarms, found = Alarms(tiny_plan().study.model_copy(update={"events": events})), []
    table = np.column_stack([np.subtract(1, probabilities), probabilities])
    onsets_s = np.array(onsets_s or range(len(table)), float)
    for rows in np.split(np.arange(len(table)), cuts):
        found += alarms.push(Predictions(onsets_s[rows], rows, table[rows]))
    return found + alarms.finish()


def times(probabilities, **options):
    ended = changes(probabilities, **options)[1::2]
    return [(alarm.onset_s, alarm.raised_s, alarm.end_s) for alarm in ended]


def test_an_alarm_is_told_as_it_goes_off_and_as_it_ends():
    raised, ended = changes([0, 0.85, 0.9, 0.95, 0.1], min_duration_s=1)
    assert raised == Alarm("event", 5, 6, None, 0.9)
    assert ended == Alarm("event", 5, 6, 8, 0.95)
    assert ended.span(step_s=1) == (4, 4)


def test_between_the_two_thresholds_nothing_changes():
    assert times([0.7, 0.7, 0.9, 0.5, 0.9, 0.5, 0.3, 0.7]) == [(6, 6, 10)]


def test_a_burst_shorter_than_the_minimum_duration_raises_nothing():
    assert times([1, 1, 1, 0.5, 1, 1, 1, 1], min_duration_s=3) == [(8, 11, 11)]


def test_smoothing_ignores_a_spike_and_bridges_a_dip():
    assert times([0, 0, 1, 0, 0, 1, 1, 1, 0, 1, 1, 0, 0], smoothing_s=3) == [(11, 11, 16)]


def test_smoothing_does_not_reach_across_a_window_that_cannot_be_judged():
    assert times([0.79, 1, np.nan, 0.7, 0.7], smoothing_s=3) == [(5, 5, 5)]


def test_a_gap_or_a_window_that_cannot_be_judged_ends_an_alarm():
    assert times([1, 1, np.nan, 1]) == [(4, 4, 5), (7, 7, 7)]
    assert times([1, 1, 1, 1], onsets_s=[0, 1, 50, 51]) == [(4, 4, 5), (54, 54, 55)]


def test_a_study_without_events_never_alarms():
    alarms = Alarms(tiny_plan().study)
    assert alarms.push(Predictions(np.arange(9.0), np.arange(9), np.ones((9, 2)))) == []


@given(
    st.lists(st.sampled_from([0, 0.6, 1, 1, 1, np.nan]), min_size=10, max_size=60),
    st.lists(st.integers(0, 60)).map(sorted),
)
def test_chunks_change_no_alarm_and_every_alarm_ends_before_the_next(probabilities, cuts):
    rule = {"smoothing_s": 2, "min_duration_s": 1}
    found = changes(probabilities, **rule)
    assert changes(probabilities, cuts=cuts, **rule) == found
    assert [alarm.end_s is None for alarm in found] == [True, False] * (len(found) // 2)
    moments = [moment for alarm in times(probabilities, **rule) for moment in alarm]
    assert moments == sorted(moments)


def test_a_dip_shorter_than_the_merging_time_leaves_one_alarm():
    assert times([1, 0, 0, 1, 0, 0, 0, 0, 1], merge_s=3) == [(4, 4, 8), (12, 12, 12)]


def test_an_alarm_that_is_cut_short_in_a_dip_ends_where_the_dip_began():
    assert times([1, 0, 0, np.nan], merge_s=10) == [(4, 4, 5)]


def test_no_alarm_goes_off_in_the_refractory_time_but_a_lasting_event_sounds_after_it():
    assert times([1, 0, 1, 0, 1, 1, 1, 1], refractory_s=5) == [(4, 4, 5), (10, 10, 11)]


def test_with_fade_in_one_window_after_a_gap_raises_nothing():
    assert times([np.nan, 1, 0, np.nan, 1, 1, 1, 1], smoothing_s=3, fade_in=True) == [(10, 10, 11)]


def test_an_event_that_goes_on_after_a_gap_sounds_at_once():
    assert times([1, np.nan, 1], refractory_s=60) == [(4, 4, 4), (6, 6, 6)]


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 0, 0.3, 0.6, 0.9, 1, np.nan]), st.integers(1, 25)), min_size=1
    ),
    st.fixed_dictionaries(
        dict.fromkeys(
            ("smoothing_s", "min_duration_s", "merge_s", "refractory_s"), st.integers(0, 7)
        )
        | {"fade_in": st.booleans()}
    ),
)
def test_skipping_quiet_stretches_changes_no_alarm(runs, rule):
    probabilities = np.repeat(*zip(*runs, strict=True))
    study = tiny_plan().study.model_copy(update={"events": Events(label="event", **PLAIN | rule)})
    table = np.column_stack([1 - probabilities, probabilities])
    whole = alarms_in(study, np.arange(len(table), dtype=float), table)
    assert whole == changes(probabilities, **rule)[1::2]
