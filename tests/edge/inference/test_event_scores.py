import numpy as np
import pytest

from nasion.simulation.studies import load_study
from nasion_edge.inference.event_scores import PredictedRecording, count_alarms
from nasion_edge.recordings.recording import Event
from nasion_protos.alarms.counts import candidate_rules
from nasion_protos.study.schema import Events

STUDY = load_study("seizure")
RULE = Events(label="seizure", smoothing_s=0, min_duration_s=0)


def recording(high, events=(), level=1.0):
    """An hour, in which the windows that end in these spans have a high probability."""
    onsets_s = np.arange(3597.0)
    raised = sum((onsets_s + 4 >= start) & (onsets_s + 4 < end) for start, end in high) * level
    table = np.column_stack([1 - raised, raised])
    return PredictedRecording(
        STUDY, 3600.0, tuple(Event(*each) for each in events), onsets_s, table
    )


def test_false_alarms_less_than_90_s_apart_count_once_and_also_unmerged():
    tally = recording([(100, 105), (150, 155), (400, 405)]).tally(RULE)
    assert (tally.false_alarms, tally.unmerged_false_alarms, tally.seconds) == (2, 3, 3600)


def test_an_alarm_just_after_a_seizure_is_not_false_but_has_not_caught_it():
    tally = recording(
        [(1040, 1045), (2012, 2030)], [(1000, 30, "seizure"), (2000, 30, "sz")]
    ).tally(RULE)
    assert (tally.events, tally.delays_s, tally.false_alarms) == (2, (12,), 0)


def test_the_mistakes_are_the_false_alarms_and_the_misses_with_their_times():
    found = recording(
        [(100, 105), (1040, 1045), (2012, 2030)], [(1000, 30, "sz"), (2000, 30, "sz")]
    )
    assert found.mistakes(RULE) == [Event(99, 6, "false alarm"), Event(1000, 30, "missed")]


def test_unreviewed_time_gives_neither_hours_nor_false_alarms():
    events = [(0, 3600, "unreviewed"), (0, 900, "bckg"), (2000, 20, "rejected_muscle")]
    tally = recording([(100, 105), (1500, 1505), (2005, 2010)], events).tally(RULE)
    assert tally.false_alarms == tally.unmerged_false_alarms == 2
    assert tally.seconds == pytest.approx(920, abs=3)


def test_the_counts_follow_the_order_of_the_candidate_rules():
    found = recording([(100, 104), (1010, 1030)], [(1000, 30, "seizure")], level=0.9)
    rule = RULE.model_copy(update={"smoothing_s": 4})
    counts = count_alarms([found, found], rule)
    for each, caught, false in zip(
        candidate_rules(rule), counts.caught, counts.false_alarms, strict=True
    ):
        assert caught == 2 * (each.start_above < 0.9)
        assert false == 2 * (each.start_above < 0.9 * min(1, 4 / each.smoothing_s))
    assert (counts.seconds, counts.events, counts.delays_s[0]) == (7200, 2, 24)
