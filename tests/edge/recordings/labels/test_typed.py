from datetime import datetime, timedelta
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_edge.recordings.archive.folder import read_recording, scan_folder
from nasion_edge.recordings.labels.tables.typed import read_label_table, typed_labels
from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.recording import Recording
from nasion_protos.base.errors import InputError
from tests.support.labelled_files import EVENING, SAVED_AS, scanned, triples, write, write_eeg

HEADER = "file,start,end,label\n"
SEIZURE = [(90, 60, "seizure")]


def events_in(folder, content, duration_s=300, began=EVENING):
    """What a table's rows mean for a recording, which by default begins at 23:58."""
    source = read_label_table(write(folder / "labels.csv", content))
    recording = Recording(Path("a.edf"), (), (), 200, duration_s, (), None, started_at=began)
    return triples(typed_labels(source, source.table.rows, recording).events)


@pytest.mark.parametrize(
    "content",
    [
        "start,end,label\n90,150,seizure",
        "Onset (s);Duration (s);Event type\n90,0;60,0;seizure",
        "label,stop_time,StartTime,duration\nseizure,150,90,60",
        "start (min),end (min),label\n1.5,2.5,seizure",
        "start_ms,end_ms,label\n90000,150000,seizure",
        "start_sample,end_sample,label\n18000,30000,seizure",
        "start,duration,label\n90 s,1 min,seizure",
        "start (min),duration (s),label\n1.5,60,seizure",
        "Seizure start,Seizure end,Type\n90,150,focal",
        "start,end,label\n23:59:30,00:00:30,seizure",
        "start,end,label\n23:59:30,24:00:30,seizure",
        "start,end,label\n23.59.30,0.00.30,seizure",
        "start,end,label\n11:59:30 PM,12:00:30 a.m.,seizure",
        "start,duration,label\n23:59:30,0:01:00,seizure",
        "start,end,label\n2024-03-01T23:59:30,2024-03-02 00:00:30,seizure",
        "start,end,label\n01/03/2024 23:59:30,02/03/2024 00:00:30,seizure",
        "start,end,label\n3/1/24 23:59:30,3/2/24 0:00:30,seizure",
        "start,end,label\n1-Mar-2024 23:59:30,00:00:30,seizure",
        "start,end,label\n1:30,2:30,seizure",
        "start (mm:ss),end (mm:ss),label\n01:30,02:30,seizure",
        "start elapsed,end,label\n00:01:30,00:02:30,seizure",
        "file start time,start,end,label\n23:58:00,90,150,seizure",
    ],
)
def test_the_same_seizure_can_be_written_in_many_ways(tmp_path, content):
    assert events_in(tmp_path, content) == SEIZURE


def test_a_heading_settles_a_time_that_fits_both_ways(tmp_path):
    with pytest.raises(InputError, match=r'line 2.*ambiguous.*"start clock" or "start elapsed"'):
        events_in(tmp_path, "start,end,label\n00:01:30,00:02:30,sz")
    assert events_in(tmp_path, "start clock,end,label\n00:01:30,00:02:30,sz") == [(210, 60, "sz")]


def test_a_recording_of_several_days_needs_the_date(tmp_path):
    with pytest.raises(InputError, match="more than one day"):
        events_in(tmp_path, "start clock,end,label\n08:00:00,08:01:00,sz", 200_000)
    content = "date,start clock,end,label\n3.3.2024,08:00:00,08:01:00,sz"
    assert events_in(tmp_path, content, 200_000) == [(86_400 + 8 * 3600 + 120, 60, "sz")]


def test_a_seizure_may_have_begun_before_the_recording(tmp_path):
    assert events_in(tmp_path, "start,end,label\n23:57:50,23:58:20,sz") == [(-10, 30, "sz")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("start,end,label\n150,90,sz", "line 2: the event ends before it starts"),
        ("start,end,label\n23:59:30,23:59:00,sz", "ends before it starts"),
        ("start,end,duration,label\n90,150,30,sz", "duration says 30"),
        ("start,end,label\n23:59:30,150,sz", "different kinds of time"),
        ("start,end,label\n14:00:00,14:01:00,sz", "not in the recording.*23:58:00"),
        ("start,end,label\n2019-03-01 23:59:00,23:59:30,sz", "not in the recording"),
        ("start,end,label\n2024-03-01T23:59:00Z,,sz", "without a time zone"),
        ("start,end,label\n90?,150,sz", "not a number"),
        ("start,end,label\n,150,sz", "has no start"),
        ("start,end,label\n,,seizure", "has no start"),
        ("start,end,label\n90,150,", "label is missing"),
        ("start,end\n90,150", "no label column"),
        ("start,end,label\n45352.99965,45353.00035,sz", "count of days"),
        ("start,end,label\n0.99896,0.99965,sz", "count of days"),
        ("file,od,do,label\na,90,150,sz", '"od" may hold times'),
        ("patient,od,do,label\na,23:59:00,23:59:30,sz", '"od" may hold times'),
        ("start (s),start (min),label\n90,1.5,sz", "could both be the start"),
        ("a.edf,90,150,sz", "no row has the headings"),
    ],
)
def test_a_doubtful_row_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        events_in(tmp_path, content)


def test_a_recording_without_a_clock_takes_no_clock_time(tmp_path):
    with pytest.raises(InputError, match="does not say when it began"):
        events_in(tmp_path, "start,end,label\n00:01:30,00:02:30,sz", began=None)


@given(
    began=st.datetimes(datetime(1990, 1, 1), datetime(2080, 1, 1)),
    start_s=st.integers(0, 80_000),
    length_s=st.integers(1, 6000),
    form=st.sampled_from(["%H:%M:%S", "%H.%M.%S", "%I:%M:%S %p", "%Y-%m-%d %X", "%d/%m/%Y %X"]),
)
def test_any_clock_time_gives_its_seconds(tmp_path_factory, began, start_s, length_s, form):
    began = began.replace(microsecond=0)
    start, end = (f"{began + timedelta(seconds=s):{form}}" for s in (start_s, start_s + length_s))
    content = f"start clock,end,label\n{start},{end},sz"
    found = events_in(tmp_path_factory.getbasetemp(), content, 80_001, began)
    assert found == [(start_s, length_s, "sz")]


@given(st.lists(st.text('0123456789:.,-/ "\n;eapmTs²٣', max_size=20), min_size=3, max_size=3))
def test_any_cells_give_events_or_one_message(tmp_path_factory, cells):
    content = "start\tend\tduration\tlabel\n" + "\t".join([*cells, "sz"])
    try:
        events = events_in(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        assert "labels.csv" in str(error)
    else:
        assert all(length_s >= 0 for _, length_s, _ in events)


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_is_found_and_read_however_it_was_saved(tmp_path, form):
    path = write_eeg(tmp_path / "p1" / "Müller.edf")
    content = "Ward 3;;;\n\nFile;Start;End;Label\nmüller;90,0;150;seizure\n;;;\n"
    write(tmp_path / "Labels.CSV", SAVED_AS[form](content))
    assert scanned(tmp_path) == {"p1/Müller.edf": SEIZURE}
    assert triples(read_recording(path).events) == SEIZURE


@pytest.mark.parametrize("name", ["007", "7", "007.EDF", "p1/007.edf", r"D:\EEG\p1\007.edf"])
def test_a_file_may_be_named_in_many_ways(tmp_path, name):
    write_eeg(tmp_path / "p1" / "007.edf")
    write_eeg(tmp_path / "p1" / "008.edf")
    write(tmp_path / "seizure list.csv", f"{HEADER}{name},90,150,seizure\n008,,,none")
    assert scanned(tmp_path) == {"p1/007.edf": SEIZURE, "p1/008.edf": []}


def test_files_of_one_name_need_their_folder_or_subject(tmp_path):
    for person in ("p1", "p2"):
        write_eeg(tmp_path / person / "night.edf")
    write(tmp_path / "labels.csv", f"{HEADER}night.edf,90,150,seizure")
    assert ["ambiguous" in reason for reason in scanned(tmp_path).values()] == [True, True]
    for content in (f"{HEADER}p2/night.edf", f"patient,{HEADER}P2,night.edf"):
        write(tmp_path / "labels.csv", f"{content},90,150,seizure")
        assert scanned(tmp_path) == {"p1/night.edf": [], "p2/night.edf": SEIZURE}


def test_a_row_for_another_subject_is_not_taken_for_a_file_of_the_same_name(tmp_path):
    write_eeg(tmp_path / "p1" / "night.edf")
    write(tmp_path / "labels.csv", f"patient,{HEADER}p2,night.edf,90,150,seizure")
    write_eeg(tmp_path / "p2" / "day.edf")
    assert "Correct the row" in scanned(tmp_path)["p1/night.edf"]


def test_a_misspelt_name_holds_its_recording_back_and_an_absent_one_is_noted(tmp_path):
    for name in ("night1", "night2", "night3"):
        write_eeg(tmp_path / f"{name}.edf")
    rows = "".join(f"{name},90,150,seizure\n" for name in ("nihgt1", "night2", "night9"))
    write(tmp_path / "labels.csv", HEADER + rows)
    found = scanned(tmp_path)
    assert 'line 2: no recording is named "nihgt1"' in found["night1.edf"]
    assert (found["night2.edf"], found["night3.edf"]) == (SEIZURE, [])
    assert '"night9"' in scan_folder(tmp_path).notes[0]


def test_a_bad_row_costs_its_recording_and_a_bad_table_costs_all(tmp_path):
    for name in ("a", "b"):
        write_eeg(tmp_path / f"{name}.edf")
    write(tmp_path / "labels.csv", f"{HEADER}a,ninety,150,seizure\nb,90,150,seizure")
    assert "line 2" in scanned(tmp_path)["a.edf"]
    assert scanned(tmp_path)["b.edf"] == SEIZURE
    for rows in ("b,90,150,seizure\n,200,210,seizure", "x,90,150,seizure"):
        write(tmp_path / "labels.csv", HEADER + rows)
        assert not scan_folder(tmp_path).entries
    write(tmp_path / "labels.csv", "start,end,label\n90,150,seizure")
    assert "Add a file column" in scanned(tmp_path)["a.edf"]


def test_a_table_named_after_a_recording_needs_no_file_column(tmp_path):
    for name in ("night1", "day"):
        write_eeg(tmp_path / f"{name}.edf")
    write(tmp_path / "night1_seizures.txt", "start\tend\n90\t150")
    write(tmp_path / "night2_seizures.txt", "start\tend\n10\t20")
    assert scanned(tmp_path) == {"night1.edf": SEIZURE, "day.edf": []}


def test_a_table_of_another_name_is_used_when_it_is_given(tmp_path):
    path = write_eeg(tmp_path / "data" / "a.edf")
    options = ReadOptions(labels=write(tmp_path / "march.csv", f"{HEADER}a,90,150,seizure"))
    assert scanned(tmp_path / "data") == {"a.edf": []}
    assert scanned(tmp_path / "data", options) == {"a.edf": SEIZURE}
    assert triples(read_recording(path, options).events) == SEIZURE


def test_a_label_can_cover_a_whole_recording_or_subject(tmp_path):
    for name in ("sub-01/a.edf", "sub-01/b.edf", "sub-02/c.edf"):
        write_eeg(tmp_path / name, 10)
    table = write(
        tmp_path / "participants.tsv", "participant_id\tage\tgroup\nsub-01\t70\tAD\n2\t68\tC"
    )
    found = scanned(tmp_path, ReadOptions(labels=table))
    assert list(found.values()) == [[(0, 10, "AD")], [(0, 10, "AD")], [(0, 10, "C")]]
    for content in ("file,diagnosis\nb.edf,AD", f"{HEADER}b.edf,all,,AD"):
        write(tmp_path / "labels.csv", content)
        assert list(scanned(tmp_path).values()) == [[], [(0, 10, "AD")], []]


def test_a_subjects_seizures_find_their_recording_by_date(tmp_path):
    write_eeg(tmp_path / "p1" / "a.edf")
    write_eeg(tmp_path / "p1" / "b.edf", began=EVENING + timedelta(days=1))
    write(tmp_path / "labels.csv", "patient,start,end,label\np1,90,150,seizure")
    assert "several recordings" in scanned(tmp_path)["p1/a.edf"]
    content = "patient,date,start,end,label\np1,2024-03-02,23:59:30,00:00:30,seizure"
    write(tmp_path / "labels.csv", content)
    assert scanned(tmp_path) == {"p1/a.edf": [(86_490, 60, "seizure")], "p1/b.edf": SEIZURE}


def test_unrelated_tables_above_a_single_file_are_passed_over(tmp_path):
    path = write_eeg(tmp_path / "eeg" / "a.edf")
    write(tmp_path / "events.csv", "date,title\n2024-03-01,Ward round")
    write(tmp_path / "labels.csv", "file,label\ncat.png,cat")
    assert read_recording(path).events == ()
