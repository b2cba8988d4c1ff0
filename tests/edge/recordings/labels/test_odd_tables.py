"""Labels as hospitals keep them: each gives its events, or is named in a note."""

from datetime import time

import pytest
import xlwt
from odf import opendocument, table, text

from nasion_edge.recordings.archive.folder import read_recording, scan_folder
from tests.support.labelled_files import SAVED_AS, scanned, triples, write, write_eeg

ONE = [(12, 10, "seizure")]
TWO = [*ONE, (40, 10, "seizure")]


@pytest.fixture
def night(tmp_path):
    return write_eeg(tmp_path / "p1" / "night.edf", 120)


def events(night):
    found = scanned(night.parents[1])["p1/night.edf"]
    assert triples(read_recording(night).events) == found
    return found


def notes(night):
    return "\n".join(scan_folder(night.parents[1]).notes)


@pytest.mark.parametrize(
    "content",
    [
        "file,start,end,start 2,end 2,label\nnight.edf,12,22,40,50,seizure",
        "file,start1,end1,start2,end2,start3,end3,label\nnight,12,22,40,50,,,seizure",
        "file,start,end,start.1,end.1,label\nnight,12,22,40,50,seizure",
        "File,Seizure 1 onset (s),Seizure 1 duration,Seizure 2 onset (s),Seizure 2 duration\n"
        "night,12,10,40,10",
        "file,sz1_start,sz1_end,sz2_start,sz2_end\nnight,23:58:12,23:58:22,23:58:40,23:58:50",
        "file;1st start;1st end;2nd start;2nd end;label\nnight;12;22;40;50;seizure",
    ],
)
def test_every_event_in_a_row_counts(night, content):
    write(night.parents[1] / "labels.csv", content)
    assert (events(night), notes(night)) == (TWO, "")


def test_a_further_event_has_its_own_label_and_needs_its_start(night):
    header = "file,start,end,label,start 2,end 2,label 2\n"
    write(night.parents[1] / "labels.csv", header + "night,12,22,seizure,40,50,chewing")
    assert events(night) == [*ONE, (40, 10, "chewing")]
    write(night.parents[1] / "labels.csv", header + "night,12,22,seizure,,50,seizure")
    assert "has no start" in scanned(night.parents[1])["p1/night.edf"]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("file,start,end,label,again\nnight,12,22,seizure,40", '"40" under "again"'),
        ("file,start,end,label,remark\nnight,12,22,seizure,also 40-50", '"also 40-50"'),
        ("file,start,end,label,remark\nnight,12,22,seizure,2nd at 23:58:40", "23:58:40"),
        ("file,start,onset,end,label\nnight,12,15,22,seizure", '"15" under "onset"'),
        ("file,start,end,,label\nnight,12,22,40,seizure", '"40" has no heading'),
        ("day,40,50\nfile,start,end,label\nnight,12,22,seizure", "line 1: the row stands above"),
        ("file,start,end,label\nnight,12,22,seizure\n,,50,", "line 3: the row names no"),
    ],
)
def test_a_time_that_is_not_used_is_named(night, content, named):
    write(night.parents[1] / "labels.csv", content)
    assert events(night) == ONE
    assert named in notes(night)


def test_numbers_that_are_no_times_give_no_note(night):
    content = ",file,start,end,label,age,remark\n0,night,12,22,seizure,54,3-4 Hz on 2024-03-01"
    write(night.parents[1] / "labels.csv", content)
    assert (events(night), notes(night)) == (ONE, "")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p1/night.tsv", "onset\tduration\tdescription\n12\t10\tseizure"),
        ("p1/night.edf.csv", "start,end,label\n12,22,seizure"),
        ("p1/NIGHT-scored.txt", "start;end;event\n12,0;22,0;seizure"),
        ("p1/night.xls", "start\tend\tlabel\n12\t22\tseizure"),
        ("seizure_summary.csv", "File_name,Seizure_start,Seizure_stop\nnight.edf,12,22"),
        ("Anfälle.csv", "Datei;Beginn;Ende\nnight.edf;12;22"),
        ("liste.csv", "Fichier;Début de crise;Durée (s)\nnight;12;10"),
        ("2024.csv", "paciente,inicio,fin,evento\np1,12,22,seizure"),
    ],
)
def test_a_table_of_any_name_labels_the_recordings_that_it_names(night, name, content):
    write(night.parents[1] / name, content)
    assert events(night) == ONE
    assert "not used" not in notes(night)


@pytest.mark.parametrize(
    ("name", "content", "why"),
    [
        ("発作.csv", "ファイル,開始,終了\nnight.edf,12,22", "It names recordings"),
        ("p1/night.txt", "Seizure after about 12 seconds", "named after a recording"),
        ("p1/night.json", '{"seizure": [12, 22]}', "named after a recording"),
        ("p1/night.docx", "PK", "Documents are not read"),
        ("ward.csv", "file,start,end,label\nnight,12,5,22,5,sz", "line 2: 6 cells under 4"),
        ("detections.csv", "file,start,end,label\nnight,12,22,seizure", "a result or a draft"),
        ("list.csv", "file,start,duration,diagnosis\nnight,0,120,seizure", "It names recordings"),
        ("seizure_history.csv", "patient,onset,duration\np1,12,10", "No recording or labels"),
    ],
)
def test_what_may_hold_labels_but_cannot_be_trusted_is_named(night, name, content, why):
    file = write(night.parents[1] / name, content)
    assert events(night) == []
    assert f"{file}: not used" in notes(night)
    assert why in notes(night)
    assert any(file.name in note for note in read_recording(night).notes) == ("/" in name)


def test_an_event_on_several_channels_counts_once(tmp_path):
    marks = [(12, 8, "seizure@@F7"), (13, 9, "seizure@@T3"), (40, 10, "seizure@@F7")]
    marks += [(40, 10, "seizure"), (60, 0, "spike@@F7"), (60, 0, "spike@@EEG T3-Ref")]
    night = write_eeg(tmp_path / "p1" / "night.edf", 120, events=marks)
    assert events(night) == [*TWO, (60, 0, "spike")]


@pytest.mark.parametrize(
    "content",
    [
        "No.,StartTime,Label\n1,23:58:00,W\n2,23:58:30,W\n3,23:59:00,N2\n4,23:59:30,W",
        "onset,stage\n0,W\n30,W\n60,N2\n90,W",
        "epoch,stage\n1,W\n2,W\n3,N2\n4,W",
        "Epoch,Sleep stage\n0,W\n1,W\n2,N2\n3,W",
    ],
)
def test_evenly_spaced_rows_are_epochs(night, content):
    write(night.with_name("night_labels.csv"), content)
    assert events(night) == [(0, 30, "W"), (30, 30, "W"), (60, 30, "N2"), (90, 30, "W")]


@pytest.mark.parametrize(
    "rows",
    [
        "10,seizure\n40,seizure\n70,seizure",
        "0,seizure start\n30,seizure end\n60,seizure start\n90,seizure end",
        "0,rest\n30,task\n70,rest",
    ],
)
def test_markers_that_chance_to_be_evenly_spaced_get_no_length(night, rows):
    write(night.with_name("night_labels.csv"), f"onset,label\n{rows}")
    assert {duration for _, duration, _ in events(night)} == {0}


def scored(*fields):
    tags = ("EventType", "EventConcept", "Start", "Duration")
    inner = "".join(f"<{tag}>{value}</{tag}>" for tag, value in zip(tags, fields, strict=True))
    return f"<ScoredEvent>{inner}</ScoredEvent>"


NSRR = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<PSGAnnotation><ScoredEvents>'
    + scored("", "Recording Start Time", 0, 120)
    + scored("Arousals|Arousals", "Arousal|Arousal ()", 12, 10)
    + scored("Stages|Stages", "Wake|0", 0, 60)
    + scored("Stages|Stages", "Stage 2 sleep|2", 60, 30)
    + scored("Stages|Stages", "REM sleep|5", 90, 30)
    + "</ScoredEvents></PSGAnnotation>"
)
PROFUSION = (
    "<CMPStudyConfig><EpochLength>30</EpochLength><ScoredEvents><ScoredEvent><Name>Arousal</Name>"
    "<Start>12</Start><Duration>10</Duration></ScoredEvent></ScoredEvents><SleepStages>"
    + "".join(f"<SleepStage>{code}</SleepStage>" for code in "0025")
    + "</SleepStages></CMPStudyConfig>"
)
SLEEP = [(0, 60, "W"), (12, 10, "Arousal"), (60, 30, "N2"), (90, 30, "REM")]


@pytest.mark.parametrize("saved", ["utf-8", "utf-16", "windows"])
@pytest.mark.parametrize(
    ("name", "content"), [("night-nsrr.xml", NSRR), ("night.edf.XML", PROFUSION)]
)
def test_a_sleep_laboratorys_xml_gives_its_events_and_stages(night, name, content, saved):
    write(night.with_name(name), SAVED_AS[saved](content))
    assert events(night) == SLEEP


def test_the_nsrrs_two_scorings_are_found_in_their_own_folders_and_count_once(night):
    write(night.parents[1] / "annotations-events-nsrr" / "night-nsrr.xml", NSRR)
    write(night.parents[1] / "annotations-events-profusion" / "night-profusion.xml", PROFUSION)
    assert (scanned(night.parents[1]), notes(night)) == ({"p1/night.edf": SLEEP}, "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (NSRR[:-30], "not whole XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "declares XML entities"),
    ],
)
def test_damaged_xml_holds_its_recording_back(night, content, cause):
    write(night.with_name("night-nsrr.xml"), content)
    assert cause in scanned(night.parents[1])["p1/night.edf"]


TSE = "version = tse_v1.0.0\n\n0.0000 12.0000 bckg 1.0000\n12.0000 22.0000 {} 1.0000\n"
LBL = """version = lbl_v1.0.0

montage = 0, FP1-F7: EEG FP1-REF -- EEG F7-REF
montage = 1, F7-T3: EEG F7-REF -- EEG T3-REF
number_of_levels = 1
level[0] = 1
symbols[0] = {0: '(null)', 1: 'bckg', 2: 'fnsz'}
label = {0, 0, 0.0000, 12.0000, 0, [0.0, 1.0, 0.0]};
label = {0, 0, 12.0000, 20.0000, 0, [0.0, 0.0, 1.0]};
label = {0, 0, 14.0000, 22.0000, 1, [0.0, 0.0, 1.0]}
"""


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize(
    ("suffix", "content", "label"),
    [
        (".tse_bi", TSE.format("seiz"), "seizure"),
        (".tse", TSE.format("fnsz"), "sz_fnsz"),
        (".lbl", LBL, "sz_fnsz"),
    ],
    ids=["tse_bi", "tse", "lbl"],
)
def test_tuhs_older_label_files_are_read(night, suffix, content, label, saved):
    write(night.with_suffix(suffix), SAVED_AS[saved](content))
    assert events(night) == [(0, 12, "bckg"), (12, 10, label)]


def write_xls(path, sheets):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for at, row in enumerate(rows):
            for column, value in enumerate(row):
                form = "hh:mm:ss" if isinstance(value, time) else "General"
                sheet.write(at, column, value, xlwt.easyxf(num_format_str=form))
    book.save(str(path))


def write_ods(path, sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=name))
        for row in rows:
            sheet.addElement(cells := table.TableRow())
            for value in row:
                if isinstance(value, time):
                    cell = table.TableCell(valuetype="time", timevalue=f"{value:PT%HH%MM%SS}")
                elif isinstance(value, str):
                    cell = table.TableCell(valuetype="string")
                else:
                    cell = table.TableCell(valuetype="float", value=value)
                cell.addElement(text.P(text=str(value)))
                cells.addElement(cell)
    book.save(str(path))


@pytest.mark.parametrize(("name", "save"), [("labels.xls", write_xls), ("ward.ods", write_ods)])
@pytest.mark.parametrize("span", [(12, 22.0), (time(23, 58, 12), time(23, 58, 22))])
def test_old_excel_and_opendocument_workbooks_are_read(tmp_path, name, save, span):
    write_eeg(tmp_path / "101.edf", 120)
    rows = [["Ward 3"], ["file", "start", "end", "label"], [101, *span, "seizure"]]
    save(tmp_path / name, {"Key": [["typed in March"]], "Events": rows})
    assert scanned(tmp_path) == {"101.edf": ONE}
    assert "the sheets Key are not read" in " ".join(scan_folder(tmp_path).notes)
