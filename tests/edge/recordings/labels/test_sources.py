from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_edge.recordings.archive.folder import read_recording, scan_folder
from nasion_protos.base.errors import InputError
from tests.support.labelled_files import EVENING, SAVED_AS, scanned, triples, write, write_eeg

SEIZURE = [(90, 60, "seizure")]
EVENTS = "onset\tduration\ttrial_type\n90\t60\tseizure\n"
SUMMARY = """Data Sampling Rate: 256 Hz

File Name: chb01_01.edf
File Start Time: 24:42:54
Number of Seizures in File: 0

File Name: chb01_02.edf
Number of Seizures in File: 2
Seizure 1 Start Time: 90 seconds
Seizure 1 End Time:  150 seconds
Seizure 2 Start Time: 200 seconds
Seizure 2 End Time: 210 seconds
"""
SIENA = """PN06
Channel 1: Fp1

Seizure n 1 (in sleep):
File name: PNO6-1.edf
Registration start time: 23.58.00
Registration end time:  00.03.00
Seizure start time: 23.59.30
Seizure end time:00.00.30

Seizure n 2
Start time: 00:01:20
End time: 00.01.30
"""
TUH = """# version = csv_v1.0.0
# bname = a
#
channel,start_time,stop_time,label,confidence
TERM,0.0000,90.0000,bckg,1.0000
TERM,90.0000,150.0000,seiz,1.0000
"""
BOTH = [*SEIZURE, (200, 10, "seizure")]


@pytest.mark.parametrize("form", SAVED_AS)
def test_bids_events_are_the_same_however_they_were_saved(tmp_path, form):
    write_eeg(tmp_path / "sub-1_task-a_eeg.edf")
    content = "Onset;Duration;eventType;value\n90,0;60;sz_foc;1\n\n200,5;n/a;n/a;réveil\n"
    write(tmp_path / "sub-1_task-a_Events.TSV", SAVED_AS[form](content))
    assert list(scanned(tmp_path).values()) == [[(90, 60, "sz_foc"), (200.5, 0, "réveil")]]


def test_bids_events_are_inherited_unless_the_recording_has_its_own(tmp_path):
    for name in ("sub-1/sub-1_task-a", "sub-2/sub-2_task-a", "sub-2/sub-2_task-b"):
        write_eeg(tmp_path / f"{name}_eeg.edf")
    write(tmp_path / "task-a_events.tsv", EVENTS)
    write(tmp_path / "sub-2" / "sub-2_task-a_events.tsv", "onset\tduration\ttrial_type\n")
    assert list(scanned(tmp_path).values()) == [SEIZURE, [], []]


def test_an_event_in_both_the_file_and_its_sidecar_counts_once(tmp_path):
    write_eeg(tmp_path / "a.edf", events=[(90.001, 60, "Seizure"), (5, 1, "blink")])
    write(tmp_path / "a_events.tsv", EVENTS + "200\t10\tseizure\n")
    assert scanned(tmp_path)["a.edf"] == [(5, 1, "blink"), (90.001, 60, "Seizure"), BOTH[1]]


def test_predicted_events_are_never_taken_for_labels(tmp_path):
    write_eeg(tmp_path / "a.edf")
    write(tmp_path / "a_events.tsv", EVENTS)
    write(tmp_path / "a_predictions.tsv", "onset\tduration\tp_seizure\n0\t4\t0.1\n")
    [entry] = scan_folder(tmp_path).entries
    assert not entry.recording.events
    assert "a_events.tsv" in entry.recording.notes[-1]


def test_events_outside_the_recording_are_counted(tmp_path):
    path = write_eeg(tmp_path / "a.edf")
    write(tmp_path / "a_events.tsv", EVENTS + "-20\t5\tsz\n-2\t5\tsz\n299\t5\tsz\n400\t5\tsz\n")
    assert "2 events lie outside the recording" in read_recording(path).notes[-1]


def test_a_chbmit_summary_gives_each_file_its_seizures(tmp_path):
    for name in ("chb01_01", "chb01_02"):
        write_eeg(tmp_path / f"{name}.edf")
    write(tmp_path / "chb01-summary.txt", SUMMARY)
    write(tmp_path / "chb01_02.edf.seizures", b"\0\x58")
    assert scanned(tmp_path) == {"chb01_01.edf": [], "chb01_02.edf": BOTH}


@pytest.mark.parametrize("began", [EVENING, EVENING.replace(hour=0, minute=0)])
def test_a_siena_list_is_read_across_midnight_even_if_the_file_lost_its_clock(tmp_path, began):
    write_eeg(tmp_path / "PN06-1.edf", began=began)
    write(tmp_path / "Seizures-list-PN06.txt", SIENA)
    assert scanned(tmp_path) == {"PN06-1.edf": BOTH}


def test_a_mistyped_registration_start_gives_way_to_the_header(tmp_path):
    path = write_eeg(tmp_path / "PN06-1.edf")
    write(tmp_path / "Seizures-list-PN06.txt", SIENA.replace("23.58.00", "20.58.00"))
    recording = read_recording(path)
    assert triples(recording.events) == BOTH
    assert "different start times" in recording.notes[-1]


def test_an_excerpt_of_a_siena_recording_is_placed_by_its_own_clock(tmp_path):
    write_eeg(tmp_path / "PN06-1_part.edf", 100, began=EVENING + timedelta(seconds=80))
    write(tmp_path / "Seizures-list-PN06.txt", SIENA)
    assert scanned(tmp_path) == {"PN06-1_part.edf": [(10, 60, "seizure")]}


def test_tuh_seizures_are_named_as_studies_name_them(tmp_path):
    write_eeg(tmp_path / "a.edf")
    write(tmp_path / "a.csv", TUH.replace("seiz", "fnsz") + "C3-P3,90,150,fnsz,1\n")
    assert scanned(tmp_path) == {"a.edf": [(0, 90, "bckg"), (90, 60, "sz_fnsz")]}
    write(tmp_path / "a.csv_bi", TUH)
    assert scanned(tmp_path) == {"a.edf": [(0, 90, "bckg"), *SEIZURE]}


@pytest.mark.parametrize(
    ("signals", "annotations"),
    [("night1", "night1_annotations"), ("SC4001E0-PSG", "SC4001EC-Hypnogram"), ("night1", "anna")],
)
def test_a_file_of_annotations_joins_its_recording(tmp_path, signals, annotations):
    write_eeg(tmp_path / f"{signals}.edf")
    write_eeg(tmp_path / "night10.edf", began=EVENING + timedelta(days=9))
    write_eeg(tmp_path / f"{annotations}.edf", labels=(), events=SEIZURE)
    assert scanned(tmp_path) == {f"{signals}.edf": SEIZURE, "night10.edf": []}


def test_annotations_that_begin_later_are_moved_by_the_difference(tmp_path):
    write_eeg(tmp_path / "a.edf", began=EVENING + timedelta(seconds=0.25))
    later = EVENING + timedelta(seconds=30)
    write_eeg(tmp_path / "a_ann.edf", labels=(), began=later, events=[(60.25, 60, "seizure")])
    assert scanned(tmp_path) == {"a.edf": SEIZURE}


def test_a_label_file_of_no_recording_is_noted(tmp_path):
    write_eeg(tmp_path / "night1.edf")
    write(tmp_path / "night2_events.tsv", EVENTS)
    archive = scan_folder(tmp_path)
    assert not archive.entries[0].recording.events
    assert "night2_events.tsv" in archive.notes[0]


@pytest.mark.parametrize(
    ("recording", "name", "content", "cause"),
    [
        ("a", "a_events.tsv", "", "empty"),
        ("a", "a_events.tsv", "90\t60\tsz\n", "needs the columns"),
        ("a", "a_events.tsv", EVENTS.replace("90", "n/a"), "has no onset"),
        ("a", "a_events.tsv", EVENTS.replace("60", "-1"), "negative"),
        ("a", "a_events.tsv", EVENTS.replace("seizure", ""), "trial_type is missing"),
        ("a", "a_events.tsv", EVENTS[:-10], "trial_type is missing"),
        ("sub-1_run-1_eeg", "sub-1_run-01_events.tsv", EVENTS, "named after no recording"),
        (
            "night1",
            "nigth1_labels.csv",
            "start,end,label\n90,150,sz",
            "name it after its recording",
        ),
        ("chb01_02", "chb01-summary.txt", SUMMARY[:-33], "do not agree"),
        ("chb01_02", "chb01-summary.txt", SUMMARY.replace("90 s", "9O s"), "line 9"),
        ("chb01_02", "chb01-summary.txt", SUMMARY.replace("150", "15"), "ends before"),
        ("chb01_02_clean", "chb01-summary.txt", SUMMARY, "a copy"),
        ("chb01_02", "chb01_02.edf.seizures", "binary", "cannot be read"),
        ("PN06-2", "Seizures-list-PN06.txt", SIENA, "lists no seizure"),
        ("PN06-1", "Seizures-list-PN06.txt", SIENA.replace("30\n", "30 or 20\n"), "one clock time"),
        ("PN06-1", "Seizures-list-PN06.txt", SIENA.replace("00.01.30", "01.01.30"), "ends after"),
        ("a", "a.csv_bi", TUH[:-10], "incomplete"),
        ("a", "a.tse_bi", "version = tse_v1.0.0", "and labels below it"),
        ("a", "a_annotations.edf", "damaged", "header"),
        ("a", "labels.ods", "binary", "Save it again as .xlsx"),
    ],
)
def test_labels_that_cannot_be_read_never_leave_a_recording_as_background(
    tmp_path, recording, name, content, cause
):
    path = write_eeg(tmp_path / f"{recording}.edf")
    write(tmp_path / name, content)
    assert cause in scanned(tmp_path)[path.name]
    with pytest.raises(InputError, match=cause):
        read_recording(path)


@pytest.mark.parametrize(
    ("recording", "name", "content"),
    [
        ("a", "a_events.tsv", EVENTS),
        ("a", "a.csv_bi", TUH),
        ("a", "labels.csv", "file,start,end,label\na.edf,23:59:30,00:00:30,seizure\n"),
        ("chb01_02", "chb01-summary.txt", SUMMARY),
        ("PN06-1", "Seizures-list-PN06.txt", SIENA),
    ],
)
def test_damaged_label_files_give_events_or_one_message(tmp_path, recording, name, content):
    path = write_eeg(tmp_path / f"{recording}.edf")

    @given(st.integers(0, len(content)), st.integers(0, 60), st.binary(max_size=4))
    def check(at, lost, junk):
        write(tmp_path / name, content[:at].encode() + junk + content[at + lost :].encode())
        try:
            assert all(event.duration_s >= 0 for event in read_recording(path).events)
        except InputError as error:
            assert name in str(error)

    check()


@pytest.mark.parametrize(
    ("name", "start_s", "length_s"), [("chb05_06", 417, 115), ("PN16-1", 7184, 123)]
)
def test_published_lists_give_their_seizures(real_data, name, start_s, length_s):
    recording = read_recording(real_data / "formats" / "edf" / "epilepsy2bids" / f"{name}.edf")
    assert triples(recording.events) == [(start_s, length_s, "seizure")]
    assert "1 event lies outside the recording" in recording.notes[-1]
