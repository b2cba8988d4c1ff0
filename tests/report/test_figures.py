"""What the report's figures and verdicts compute, on signals whose answer is known."""

import base64
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch

from nasion.report import excerpts
from nasion.report.canvas import panel
from nasion.report.evaluation_report import evaluation_verdict
from nasion.report.figures.band_power import class_levels_db
from nasion.report.figures.cued_averages import class_averages, trial_times_s
from nasion.report.figures.relevance import channel_relevance
from nasion.report.figures.traces import trace_of
from nasion.report.sample import SiteView, balanced_rows, varied_recordings
from nasion.report.simulation_report import simulation_verdict
from nasion.simulation.sites import load_sites
from nasion.simulation.studies import load_study, plan_for
from nasion_edge.features.arithmetic.spectra import bands_of
from nasion_edge.training.dataset import LabelledRecording
from nasion_models.classifier import Classifier, build_classifier
from tests.support.synthetic_sites import write_edf

RATE_HZ = 128
PAIRS = ["C3-P3", "C4-P4"]


def noise(channels, duration_s):
    return np.random.default_rng(0).normal(0, 5, (channels, duration_s * RATE_HZ))


def rhythm(duration_s, hertz=10):
    return np.sin(2 * np.pi * hertz * np.arange(round(duration_s * RATE_HZ)) / RATE_HZ)


def site_of(folder, study, labels, samples, events):
    write_edf(folder / "s1" / "run.edf", labels, RATE_HZ, samples, events)
    recordings = load_sites({"lab": folder}, study, lambda *progress: None)["lab"]
    return SiteView("lab", folder, recordings, build_classifier(plan_for(study)), held_out=True)


@pytest.fixture(scope="module")
def late_seizure(tmp_path_factory):
    """An hour, with 40 µV of alpha in the second channel from 3000 to 3060 s."""
    samples, study = noise(2, 3600), load_study("seizure", method="channel-set")
    samples[1, 3000 * RATE_HZ : 3060 * RATE_HZ] += 40 * rhythm(60)
    folder = tmp_path_factory.mktemp("late")
    return site_of(folder, study, PAIRS, samples, [(3000, 60, "seizure")]), study


class SecondChannelAlarm(Classifier):
    """Says seizure while some feature of the second channel is far above the first channel's."""

    def __init__(self):
        torch.nn.Module.__init__(self)
        self.head, self.memory = torch.nn.Identity(), None

    def encode(self, inputs):
        first, second = inputs["channels"].unbind(1)
        unlike = ((second - first).amax(1) > 2).float()
        return 20 * torch.stack([1 - unlike, unlike], dim=1)


def test_band_power_finds_a_late_event_in_its_own_channel_and_band(late_seizure):
    site, study = late_seizure
    found = excerpts.read_excerpts(site, study)
    levels = class_levels_db(found, study)
    alpha = list(bands_of(study.signal)).index("alpha")
    assert levels["seizure"][1, alpha] == pytest.approx(10 * np.log10(40**2 / 2), abs=0.5)
    assert np.abs(levels["seizure"][0] - levels["background"][0]).max() < 1
    assert sum(map(len, found[0].labels)) < len(site.recordings[0].labels)


def test_no_more_of_a_long_recording_is_read_than_the_allowance(late_seizure, monkeypatch):
    monkeypatch.setattr(excerpts, "_VALUES_READ", 2 * RATE_HZ * 100)
    (excerpt,) = excerpts.read_excerpts(*late_seizure)
    assert 90 < excerpt.batches[-1].onsets_s[-1] < 100


def test_trace_shows_the_event_and_the_alarm_that_it_raises(late_seizure):
    site, study = late_seizure
    trace = trace_of(SecondChannelAlarm(), site.recordings[0], study)
    assert trace.truth == {"background": [], "seizure": [(3000, 60)]}
    assert len(trace.ends_s) <= 600
    ((raised_s, length_s),) = trace.alarms
    assert 3000 + study.events.min_duration_s < raised_s < 3012
    assert 3060 < raised_s + length_s < 3070


@pytest.mark.parametrize(("electrodes", "most_marked"), [(4, 1), (36, 6)])
def test_relevance_marks_only_the_channel_that_the_model_reads_and_close_neighbours(
    tmp_path, electrodes, most_marked
):
    class ReadsThirdChannel(SecondChannelAlarm):
        def encode(self, inputs):
            absent = inputs["channels"][:, 2, 0].isnan().float()
            return 20 * torch.stack([1 - absent, absent], dim=1)

    labels = [f"{row}{n}" for n in range(1, 7) for row in ("F", "FC", "C", "CP", "P", "PO")][
        :electrodes
    ]
    study = load_study("seizure", overrides=["signal.montage=native"])
    site = site_of(tmp_path, study, labels, noise(electrodes, 20), [(10, 10, "seizure")])
    relevance = channel_relevance(ReadsThirdChannel(), excerpts.read_excerpts(site, study), study)
    assert len(relevance) == electrodes
    assert relevance[2] == pytest.approx(1)
    assert 1 <= np.count_nonzero(relevance > 1e-6) <= most_marked


def test_event_related_average_keeps_what_follows_one_class_of_cue(tmp_path):
    overrides = ["signal.band_hz=[0.5,30]", "signal.montage=native"]
    study = load_study("imagery", method="channel-set", overrides=overrides)
    cues = [(3 + 5 * trial, 0, ["left", "right"][trial % 2]) for trial in range(30)]
    samples = noise(2, 160)
    for onset_s, _, _ in cues[::2]:
        samples[0, (onset_s + 1) * RATE_HZ : (onset_s + 2) * RATE_HZ] += 20 * rhythm(1)
    site = site_of(tmp_path, study, ["C3", "C4"], samples, cues)
    averages = class_averages(excerpts.read_excerpts(site, study), [0], study)
    left, right, times_s = averages["left"], averages["right"], trial_times_s(study)
    during = (times_s > 1.3) & (times_s < 1.9)
    assert (left.trials, right.trials) == (15, 15)
    assert left.voltage_uv[0, times_s < 0].mean() == pytest.approx(0, abs=1e-6)
    assert left.voltage_uv[0, during].max() == pytest.approx(20, abs=4)
    assert np.abs(left.voltage_uv[0, times_s < 0.9]).max() < 5
    assert left.power_percent[0, during].min() > 500
    assert np.abs(right.power_percent).max() < 50


def labelled(subject, labels):
    return LabelledRecording(Path(), subject, 0, (), None, np.array(labels, np.int8))


def test_sample_keeps_all_of_a_rare_class_and_a_bounded_part_of_a_common_one():
    recordings = [labelled("a", [0] * 500 + [-1] * 50), labelled("b", [0] * 500 + [1] * 3)]
    chosen = balanced_rows(recordings, load_study("seizure"), per_class=40)
    assert np.bincount(np.concatenate([r.labels[rows] for r, rows in chosen])).tolist() == [40, 3]
    assert len(chosen) == 2


def test_examples_cover_a_subject_s_classes_before_repeating_any():
    recordings = [labelled("a", [0]), labelled("b", [0]), labelled("b", [0]), labelled("b", [1])]
    chosen = varied_recordings([labelled("c", [-1]), *recordings], most=9)
    assert [f"{r.subject}{r.labels[0]}" for r in chosen] == ["b0", "b1", "a0", "b0"]


def test_text_in_a_picture_is_neither_mathematics_nor_markup():
    text = r"$\nonsense$ <b>& 発作"
    source = panel("", "", lambda canvas: canvas.text(0, 0, text)).source
    drawing = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
    assert [each.text for each in drawing.findall(".//{*}text")] == [text]


@pytest.mark.parametrize(
    ("federated", "alone", "tone", "said"),
    [
        (0.9, 0.8, "gain", "10 points more accurate"),
        (0.8, 0.9, "loss", "10 points less accurate"),
        (0.81, 0.8, "level", "about as accurate"),
        (0.5, 0.3, "chance", "no better than guessing"),
    ],
)
def test_simulated_verdict_follows_the_scores(federated, alone, tone, said):
    scores = {"federated": {"balanced_accuracy": federated}, "alone": {"balanced_accuracy": alone}}
    verdict = simulation_verdict(
        "lab", scores | {"subjects": 8, "held_out_subjects": 2}, load_study("seizure")
    )
    assert (verdict.tone, said in verdict.explanation) == (tone, True)


@pytest.mark.parametrize(("lowest", "simple", "warns"), [(0.48, 0.7, True), (0.55, 0.6, False)])
def test_evaluated_gain_is_qualified_if_chance_or_the_baseline_is_as_good(lowest, simple, warns):
    def estimate(value, low, high):
        return {
            key: {"value": value, "low": low, "high": high}
            for key in ["balanced_accuracy", "auroc"]
        }

    found = {
        "subjects": 9,
        "verdict": {"outcome": "helps", "text": "Joining helps: AUROC +0.05."},
        "difference": estimate(0.05, 0.01, 0.09),
        "chance": {"balanced_accuracy": 0.5},
        "arms": {"federated": estimate(0.6, lowest, 0.7), "logistic": estimate(simple, None, None)},
    }
    explanation = evaluation_verdict("lab", found).explanation
    assert "+5.0 points (likely +1.0 to +9.0)" in explanation
    assert ("not clearly better than chance" in explanation) == warns
    assert ("simple baseline scores higher" in explanation) == warns
