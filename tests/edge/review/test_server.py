"""The work list, verdicts and the labels that they become, without a browser."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nasion.workflows.score import score
from nasion_edge.inference.model import load_model
from nasion_edge.inference.prediction_files import predict_files
from nasion_edge.recordings.archive.folder import read_recording, scan_folder
from nasion_edge.recordings.classes import NO_CLASS, label_windows, rejected_windows
from nasion_edge.recordings.labels.corpora.bids import read_events
from nasion_edge.recordings.labels.verdicts import read_review
from nasion_edge.recordings.options import NO_OPTIONS
from nasion_edge.review.detection import Detection
from nasion_edge.review.trends import Trends
from nasion_edge.training.dataset import class_counts, load_dataset, require_fit
from nasion_protos.base.electrodes import TEN_TWENTY
from nasion_protos.base.errors import InputError, NasionError
from tests.support.models_for_tests import write_model, write_trained_model
from tests.support.reviews import RATE_HZ, analysed, asked, seizures_on, station_for
from tests.support.synthetic_sites import write_edf

SEIZURES = [(80, 40), (300, 40)]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    root = tmp_path_factory.mktemp("review")
    write_trained_model(root / "model.onnx")
    samples = seizures_on("left", 480, SEIZURES)
    write_edf(root / "data" / "p1" / "night.edf", TEN_TWENTY, RATE_HZ, samples)
    write_edf(root / "data" / "p2" / "day.edf", TEN_TWENTY, RATE_HZ, samples[:, : 60 * RATE_HZ])
    return root


@pytest.fixture
def root(originals, tmp_path):
    return shutil.copytree(originals, tmp_path / "copy")


def opened(root):
    return station_for(root / "model.onnx", root / "data", root / "cache")


def say(station, kind, start_s, end_s, **more):
    verdict = {"kind": kind, "start_s": start_s, "end_s": end_s, "by": "reader", "seen": 10**6}
    return asked(station, "/recordings/0/verdicts", **verdict | more)


def items(station, kind):
    return [each for each in asked(station, "/recordings/0/state")["items"] if each["kind"] == kind]


def seconds_by_class(root):
    """Of each recording, as training sees them: none, background, seizure, and hard negatives."""
    study, found = load_model(root / "model.onnx").study, []
    for entry in scan_folder(root / "data").entries:
        events, onsets_s = entry.recording.events, np.arange(entry.recording.duration_s) - 1.5
        counts = np.bincount(label_windows(events, study, onsets_s) - NO_CLASS, minlength=3)
        found.append([*counts.tolist(), int(rejected_windows(events, study, onsets_s).sum())])
    return found


def test_the_work_list_has_the_alarms_of_predict_and_stretches_apart_from_them(root):
    station, night = analysed(opened(root)), root / "data" / "p1" / "night.edf"
    [predicted] = predict_files(load_model(root / "model.onnx"), [night], root, NO_OPTIONS, ())
    expected = [(e.onset_s, e.onset_s + e.duration_s) for e in read_events(predicted.events_file)]
    alarms = items(station, "alarm")
    assert sorted((each["start_s"], each["end_s"]) for each in alarms) == expected
    assert len(expected) >= 2
    sureness = [round(each["confidence"], 2) for each in alarms]
    assert sureness == sorted(sureness, reverse=True)
    assert items(station, "random")
    for other in items(station, "random") + items(station, "near miss"):
        assert all(other["end_s"] < start or end < other["start_s"] for start, end in expected)
    assert asked(station, "/work")["recordings"][0]["alarms"] == len(expected)


def test_a_peak_below_the_threshold_is_offered_as_a_near_miss(root):
    model = load_model(root / "model.onnx")
    found = Detection(model, read_recording(root / "data" / "p1" / "night.edf"))
    found.probability[:] = 0.01
    found.probability[200:230] = 0.9 * model.study.events.start_above
    found.probability[400:430] = 0.2 * model.study.events.start_above
    found._add_near_misses()
    assert found.findings
    assert all(each.kind == "near miss" and 200 < each.end_s < 240 for each in found.findings)


def test_opening_again_recomputes_nothing_unless_the_recording_or_the_cache_changed(
    root, monkeypatch
):
    first, computed = asked(analysed(opened(root)), "/recordings/0/state"), []
    for kind in (Trends, Detection):
        monkeypatch.setattr(
            kind, "compute", lambda self, real=kind.compute: computed.append(self) or real(self)
        )
    assert asked(analysed(opened(root)), "/recordings/0/state") == first
    assert not computed
    os.utime(root / "data" / "p2" / "day.edf", (1, 1))
    analysed(opened(root))
    assert len(computed) == 2
    for file in (root / "cache" / "review").iterdir():
        file.write_bytes(file.read_bytes()[:200])
    assert asked(analysed(opened(root)), "/recordings/0/state") == first


def test_only_reviewed_time_becomes_labels_and_rejected_alarms_are_hard_negatives(root):
    station = opened(root)
    say(station, "confirmed", 80, 120)
    say(station, "rejected", 300, 330, reason="muscle")
    say(station, "reviewed", 60, 140)
    say(station, "missed", 400, 410)
    assert seconds_by_class(root) == [[360, 70, 50, 30], [60, 0, 0, 0]]
    texts = [each.label for each in read_recording(root / "data" / "p1" / "night.edf").events]
    assert texts == ["unreviewed", "bckg", "seizure", "rejected_muscle", "seizure"]
    assert asked(opened(root), "/recordings/0")["labels"] == []


def test_verdicts_add_to_a_label_file_which_goes_on_speaking_for_the_whole_recording(root):
    table = root / "data" / "labels.csv"
    table.write_text(content := "file,start,end,label\nnight.edf,80,120,seizure\nday.edf,,,none\n")
    station = opened(root)
    say(station, "rejected", 110, 130)
    say(station, "missed", 300, 340)
    assert seconds_by_class(root) == [[0, 400, 80, 20], [0, 60, 0, 0]]
    assert table.read_text() == content


def test_undoing_a_change_brings_the_earlier_verdict_back_and_the_history_stays(root):
    station = opened(root)
    first = say(station, "confirmed", 80, 120)["added"]
    moved = say(station, "confirmed", 70, 120, replaces=first)["added"]
    assert seconds_by_class(root)[0][2] == 50
    say(station, "undone", 70, 120, replaces=moved)
    assert seconds_by_class(root)[0][2] == 40
    say(station, "undone", 80, 120, replaces=first)
    assert seconds_by_class(root)[0] == [480, 0, 0, 0]
    assert len(read_review(root / "data" / "p1" / "night.edf").history) == 4


def test_two_servers_lose_no_verdict_and_a_stale_page_overrules_none(root):
    stations = opened(root), opened(root)
    with ThreadPoolExecutor(4) as threads:
        saying = [
            threads.submit(say, stations[n % 2], "missed", 10 * n, 10 * n + 5, seen=0)
            for n in range(12)
        ]
    assert sorted(each.result()["added"] for each in saying) == [*range(12)]
    say(stations[0], "rejected", 300, 330, by="the other")
    with pytest.raises(InputError, match="the other has just changed this"):
        say(stations[1], "confirmed", 300, 330, seen=12)


def test_verdicts_that_would_hide_an_event_or_make_no_sense_are_refused(root):
    station = analysed(opened(root))
    with pytest.raises(InputError, match="open alarms"):
        say(station, "reviewed", 0, 480)
    say(station, "confirmed", 80, 120)
    for fault, message in [
        ({"start_s": 100, "end_s": 130}, "overlaps an event"),
        ({"start_s": 500, "end_s": 510}, "within the recording"),
        ({"replaces": 7}, "changed or undone"),
        ({"by": " "}, "your name"),
        ({"reason": "<b>"}, "not understood"),
        ({"end_s": float("nan")}, "not understood"),
    ]:
        with pytest.raises(InputError, match=message):
            say(station, "rejected", **{"start_s": 0, "end_s": 10} | fault)
    assert asked(station, "/recordings/0/state")["seen"] == 1


@pytest.mark.parametrize(
    ("content", "message"), [('{"format": 2}', "newer Nasion"), ('{"history": [', "damaged")]
)
def test_a_file_of_verdicts_that_cannot_be_read_is_neither_ignored_nor_overwritten(
    root, content, message
):
    station, file = opened(root), root / "data" / "p1" / "night_review.json"
    file.write_text(content)
    with pytest.raises(InputError, match=message):
        say(station, "missed", 1, 5)
    assert file.read_text() == content
    assert message in asked(station, "/work")["recordings"][0]["problem"]
    assert message in scan_folder(root / "data").skipped[0].reason


def test_a_verdict_that_cannot_be_written_is_not_shown(root):
    station = opened(root)
    (root / "data" / "p1" / ".night_review.json.lock").mkdir()
    with pytest.raises(NasionError, match=r"night_review\.json"):
        say(station, "missed", 1, 5)
    assert asked(station, "/recordings/0/state")["verdicts"] == {}


def test_a_recording_that_the_model_cannot_use_can_still_be_read(root):
    noise = np.random.default_rng(0).normal(0, 20, (1, 32 * 30))
    slow = write_edf(root / "slow.edf", ["C3-P3"], 32, noise)
    station = analysed(station_for(root / "model.onnx", slow, root / "cache"))
    assert "too slow" in asked(station, "/recordings/0/state")["problem"]
    span = {"from_s": 0, "to_s": 10, "columns": 500}
    assert asked(station, "/recordings/0/traces", **span, montage="as recorded", filters={})["rows"]
    assert "NaN" not in json.dumps(asked(station, "/recordings/0/trends", **span))


def test_a_model_without_alarms_is_refused(root):
    with pytest.raises(InputError, match="raises no alarms"):
        station_for(write_model(root / "other.onnx", "workload"), root / "data", root / "cache")


def test_a_folder_whose_only_labels_are_rejected_alarms_can_train_and_be_scored(root):
    noise = np.random.default_rng(0).normal(0, 20, (1, 60 * RATE_HZ))
    write_edf(root / "data" / "p3" / "nap.edf", ["C3-P3"], RATE_HZ, noise, [(0, 30, "Stage W")])
    say(opened(root), "rejected", 300, 330)
    model, archive = load_model(root / "model.onnx"), scan_folder(root / "data")
    recordings = load_dataset(archive, model.study, root / "cache").recordings
    require_fit(recordings, model.study, "site", root / "data")
    assert class_counts(recordings, model.study).tolist() == [30, 0]
    assert score(model, archive, lambda *_: None)["hours"] == pytest.approx(30 / 3600, rel=0.1)
