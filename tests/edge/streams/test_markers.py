from nasion_edge.recordings.recording import Event
from nasion_edge.streams.markers import Pairing, markers_of


def paired(markers, end_s=100):
    pairing = Pairing()
    events = [event for marker in markers for event in pairing.push(*marker)]
    return sorted(events + pairing.finish(end_s), key=lambda event: event.onset_s)


def test_events_survive_the_trip_through_markers():
    events = [Event(1, 4, "sz_focal"), Event(2, 0, "T1"), Event(3, 9, "x"), Event(5, 2, "sz_focal")]
    assert markers_of(events)[0] == (1, "sz_focal_start")
    assert paired(markers_of(events)) == events


def test_an_event_under_way_at_either_end_of_the_recording_reaches_that_end():
    markers = [(8, "seizure_end"), (90, "Seizure_START")]
    assert paired(markers) == [Event(0, 8, "seizure"), Event(90, 10, "Seizure")]


def test_an_end_sent_twice_does_not_label_all_that_came_before():
    markers = [(10, "seizure_start"), (20, "seizure_end"), (21, "seizure_end")]
    assert paired(markers) == [Event(10, 10, "seizure"), Event(21, 0, "seizure_end")]
