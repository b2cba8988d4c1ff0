import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_edge.recordings.classes import class_events, label_windows, unmatched_labels
from nasion_edge.recordings.recording import Event
from nasion_protos.study.file import read_study
from nasion_protos.study.schema import Study
from tests.support.labelled_files import triples

SEIZURE = read_study("seizure")


def study_of(labels, **signal):
    settings = SEIZURE.model_dump() | {"labels": labels, "events": None, "signal": signal}
    return Study.model_validate(settings)


def timeline(events, study=SEIZURE, windows=20):
    """The first letter of each window's class. Window n has its centre at n + 2 seconds."""
    classes = label_windows([Event(*each) for each in events], study, np.arange(float(windows)))
    return "".join("-" if index < 0 else study.classes[index][0] for index in classes)


def test_a_window_takes_the_class_at_its_centre():
    assert timeline([(5, 4, "seizure"), (12, 3, "eyes open")]) == "bbbssssbbbbbbbbbbbbb"


@pytest.mark.parametrize(
    "text", ["SEIZURE", " Seizure ", "Seizure.", "sz", "sz_foc_ia", "Seizure onset"]
)
def test_texts_ignore_case_and_a_star_matches_anything(text):
    assert timeline([(5, 4, text)], windows=8) == "bbbssssb"


def test_only_the_star_is_special():
    study = study_of({"a": ["spike?", "[x]"], "b": []})
    events = [(2, 1, "spike?"), (3, 1, "spikes"), (4, 1, "[x]"), (5, 1, "x")]
    assert timeline(events, study, 4) == "abab"


def test_a_window_of_two_classes_or_of_none_has_no_class():
    study = study_of({"rest": ["rest"], "task": ["task"]})
    assert timeline([(2, 4, "rest"), (4, 4, "task")], study, 8) == "rr--tt--"


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("Seizure start", "Seizure end"),
        ("sz_onset", "sz_offset"),
        ("Start of seizure", "END OF SEIZURE"),
        ("SeizureStart", "SeizureStop"),
        ("seizure", "seizure end"),
    ],
)
@pytest.mark.parametrize("length_s", [0, 0.004])
def test_a_start_and_an_end_marker_make_a_span(start, end, length_s):
    events = [Event(9, length_s, end), Event(5, length_s, start)]
    assert triples(class_events(events, SEIZURE, "seizure")) == [(5, 4, "seizure")]
    assert not unmatched_labels(events, SEIZURE)


@pytest.mark.parametrize(
    ("text", "lacks", "expected"),
    [
        ("seizure", "duration", "bbb-----"),
        ("seizure start", "end marker", "bbb-----"),
        ("seizure end", "start marker", "---bbbbb"),
    ],
)
def test_a_seizure_of_unknown_length_is_reported_and_never_background(text, lacks, expected):
    assert timeline([(5, 0, text)], windows=8) == expected
    assert unmatched_labels([Event(5, 0, text)], SEIZURE) == {f"{text} (no {lacks})": 1}


def test_a_marker_inside_a_span_of_its_class_changes_nothing():
    events = [(5, 4, "sz"), (5, 0, "Seizure")]
    assert timeline(events, windows=9) == "bbbssssbb"
    assert not unmatched_labels([Event(*each) for each in events], SEIZURE)


def test_an_end_marker_closes_the_right_start():
    remarked = [Event(5, 0, "sz start"), Event(7, 0, "sz"), Event(9, 0, "sz end")]
    assert triples(class_events(remarked, SEIZURE, "seizure")) == [(5, 4, "seizure")]
    unclosed = [Event(1, 0, "sz start"), Event(5, 4, "sz"), Event(9, 0, "sz end")]
    assert triples(class_events(unclosed, SEIZURE, "seizure")) == [(5, 4, "seizure")]
    assert unmatched_labels(unclosed, SEIZURE) == {"sz start (no end marker)": 1}


def test_texts_that_match_no_class_are_counted():
    events = [Event(1, 0, "blink"), Event(2, 0, "blink"), Event(3, 5, "sz"), Event(9, 5, "Anfall")]
    assert unmatched_labels(events, SEIZURE) == {"blink": 2, "Anfall": 1}


def test_spans_lie_beside_their_event_and_yield_to_event_classes():
    labels = {
        "between": [],
        "early": {"before": ["sz"], "from_s": 1, "to_s": 4},
        "late": {"after": ["sz"], "to_s": 2},
        "noise": ["noise"],
    }
    events = [(8, 3, "sz"), (5, 1, "noise"), (16, 2, "sz")]
    # The seizures are no class here, and they are not unlabelled time either.
    assert timeline(events, study_of(labels)) == "bbeneb---l-eeb--llbb"
    spans = class_events([Event(*each) for each in events], study_of(labels), "early")
    assert triples(spans) == [(4, 1, "early"), (6, 1, "early"), (12, 3, "early")]


def test_a_cue_labels_the_one_window_that_starts_nearest_to_it():
    study = study_of({"left": ["T1"], "right": ["T2"]}, cue_s=0.5)
    events = [(1.2, 4, "T1"), (6, 0, "T0"), (7.9, 0, "T2"), (10, 4, "T2"), (40, 4, "T1")]
    assert timeline(events, study, 13) == "--l-----r-r--"
    assert unmatched_labels([Event(*each) for each in events], study) == {"T0": 1}


def test_a_cued_trial_is_not_unlabelled_time():
    study = study_of({"idle": [], "move": ["go"]}, cue_s=1, window_s=2)
    assert timeline([(4, 0, "go")], study, 9) == "iii--miii"


def test_no_windows_give_no_labels():
    for study in (SEIZURE, study_of({"left": ["T1"], "right": ["T2"]}, cue_s=0.5)):
        assert not len(label_windows([Event(1, 4, "T1")], study, np.empty(0)))


@given(st.lists(st.tuples(st.integers(-5, 40), st.integers(1, 9))), st.randoms())
def test_spans_markers_and_windows_agree_in_any_order(spans, random):
    events = [Event(start, length, "sz") for start, length in spans]
    expected = [any(0 <= n + 2 - start < length for start, length in spans) for n in range(40)]
    markers = [
        marker
        for span in class_events(events, SEIZURE, "seizure")
        for marker in (
            Event(span.onset_s, 0, "sz start"),
            Event(span.onset_s + span.duration_s, 0, "sz end"),
        )
    ]
    for form in (events, markers):
        random.shuffle(form)
        assert label_windows(form, SEIZURE, np.arange(40.0)).tolist() == expected
