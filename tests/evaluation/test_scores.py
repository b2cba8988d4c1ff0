from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from nasion.evaluation.design import Design
from nasion.evaluation.results import StoredRun
from nasion.evaluation.runs.logistic import channel_means
from nasion.evaluation.runs.store import Model, TestedRecording
from nasion.evaluation.scores.events import EventTally, event_counts, event_draws, tally_events
from nasion.evaluation.scores.intervals import estimates, mean_over_subjects, subject_weights
from nasion.evaluation.scores.summary import summarise
from nasion.evaluation.scores.verdicts import verdict
from nasion.evaluation.scores.windows import pooled_scores
from nasion.simulation.studies import load_study
from nasion_edge.recordings.recording import Event

ALARM_RULE = ["smoothing_s=1", "start_above=0.8", "end_below=0.4", "min_duration_s=3"]
SIGNAL = ["signal.window_s=4", "signal.step_s=1"]
STUDY = load_study("seizure", overrides=[*SIGNAL, *(f"events.{each}" for each in ALARM_RULE)])
ONCE = np.ones((1, 1))


def noisy_windows(rng, count, classes=2, skill=1.0):
    labels = rng.integers(classes, size=count)
    # Rounding makes ties.
    odds = np.exp(np.round(rng.normal(size=(count, classes)) + skill * np.eye(classes)[labels]))
    return labels, odds / odds.sum(axis=1, keepdims=True)


def recording(subject, labels, probabilities, *, site="north", events=()):
    onsets_s = np.arange(len(labels), dtype=float)
    described = site, subject, Path(subject), len(labels) + 3.0, tuple(events)
    return TestedRecording(*described, onsets_s, np.asarray(labels), np.asarray(probabilities))


def detector_saying(spans, seizures, duration_s=3600):
    """Certain of a seizure in the windows that end within `spans`."""
    ends_s = np.arange(4, duration_s + 1)
    high = np.any([(ends_s >= a) & (ends_s < b) for a, b in spans], axis=0).astype(float)
    events = [Event(start, end - start, "seizure") for start, end in seizures]
    labels = np.any([(ends_s - 2 >= a) & (ends_s - 2 < b) for a, b in seizures], axis=0)
    return recording("s", labels.astype(int), np.c_[1 - high, high], events=events)


def summary_of(arms, sites=("north",)):
    """`arms` holds, for each arm, the tested recordings of each seed."""
    arms = arms | {"logistic": next(iter(arms.values()))}
    runs = [
        StoredRun(arm, seed, 0, None, Model({}), tuple(tested))
        for arm, seeds in arms.items()
        for seed, tested in enumerate(seeds)
    ]
    design = Design(seeds=len(arms["logistic"]), compare=tuple(arms)[:-1])
    return summarise(runs, STUDY, design, sites)


@pytest.mark.parametrize("classes", [2, 3])
def test_weighted_scores_equal_scikit_learns_on_repeated_subjects(classes):
    rng = np.random.default_rng(0)
    subjects = [noisy_windows(rng, count, classes) for count in (40, 90, 25)]
    found = pooled_scores(subjects, np.array([[2.0, 0, 3]]))

    drawn = [subjects[index] for index in (0, 0, 2, 2, 2)]
    labels, probabilities = (np.concatenate(part) for part in zip(*drawn, strict=True))
    said = probabilities.argmax(axis=1)
    assert {name: found[name][0] for name in found if name != "calibration_error"} == pytest.approx(
        {
            "auroc": metrics.roc_auc_score(np.eye(classes)[labels], probabilities),
            "balanced_accuracy": metrics.balanced_accuracy_score(labels, said),
            "accuracy": metrics.accuracy_score(labels, said),
            "f1": metrics.f1_score(labels, said, average="macro"),
            "kappa": metrics.cohen_kappa_score(labels, said),
            "brier": metrics.brier_score_loss(labels, probabilities, scale_by_half=True),
        }
    )


def test_calibration_error_is_the_gap_between_confidence_and_accuracy_in_each_bin():
    second = np.array([0.95, 0.95, 0.95, 0.95, 0.35, 0.35])
    windows = np.array([1, 1, 1, 0, 0, 0]), np.c_[1 - second, second]
    expected = (4 * abs(0.95 - 0.75) + 2 * abs(0.65 - 1)) / 6
    assert pooled_scores([windows], ONCE)["calibration_error"] == pytest.approx([expected])


def test_interval_is_scipys_percentile_bootstrap_widened_to_a_t_interval():
    values = stats.norm.ppf(np.linspace(0.05, 0.95, 12), loc=0.7)
    draws = {"mean": mean_over_subjects(subject_weights("north", 12), values)}
    found = estimates(draws, 12)["mean"]

    level = 2 * stats.norm.cdf(np.sqrt(12 / 11) * 2.201) - 1
    scipys = stats.bootstrap((values,), np.mean, confidence_level=level, method="percentile", rng=0)
    by_t = stats.ttest_1samp(values, 0).confidence_interval()
    assert found["value"] == pytest.approx(values.mean())
    for expected in (scipys.confidence_interval, by_t):
        # Plain percentiles would miss by 0.3 standard errors.
        ends = pytest.approx(tuple(expected), abs=0.15 * stats.sem(values))
        assert (found["low"], found["high"]) == ends


def test_one_subject_gives_a_value_and_no_interval():
    draws = {"mean": mean_over_subjects(subject_weights("north", 1), np.array([0.7]))}
    assert estimates(draws, 1) == {"mean": {"value": 0.7, "low": None, "high": None}}


def test_subjects_count_equally_within_a_site_and_sites_equally_in_the_mean():
    rng = np.random.default_rng(2)
    people = [("north", "a", 30, 0), ("north", "b", 900, 2), ("south", "a", 60, 1)]
    seeds = [
        [recording(s, *noisy_windows(rng, n, skill=k), site=site) for site, s, n, k in people]
        for _ in range(2)
    ]
    summary = summary_of({"federated": seeds}, ("north", "south"))

    areas = [
        [metrics.roc_auc_score(np.eye(2)[r.labels], r.probabilities) for r in s] for s in seeds
    ]
    first, second, third = np.mean(areas, axis=0)
    north = (first + second) / 2
    assert summary["averaging"] == "subjects"
    assert summary["sites"]["north"]["arms"]["federated"]["auroc"]["value"] == pytest.approx(north)
    overall = summary["mean"]["arms"]["federated"]["auroc"]["value"]
    assert overall == pytest.approx((north + third) / 2)


def test_windows_are_pooled_when_a_subject_has_one_class():
    def person(name, label, seconds):
        return recording(name, [label] * len(seconds), [[1 - p, p] for p in seconds])

    tested = [person("well", 0, [0.1, 0.2, 0.7]), person("ill", 1, [0.6, 0.9])]
    summary = summary_of({"federated": [tested]})
    site = summary["sites"]["north"]
    assert summary["averaging"] == "windows"
    assert site["arms"]["federated"]["auroc"]["value"] == pytest.approx(5 / 6)
    assert (site["chance"]["accuracy"], site["chance"]["balanced_accuracy"]) == (0.6, 0.5)
    assert any("one class" in caution for caution in summary["cautions"])


def test_a_small_gain_in_every_subject_shows_though_the_arms_own_intervals_overlap():
    labels = np.arange(100) % 2

    def arm(extra):
        said = [np.where(np.arange(100) < 55 + 5 * n + extra, labels, 1 - labels) for n in range(8)]
        return [[recording(f"s{n}", labels, np.eye(2)[each]) for n, each in enumerate(said)]]

    site = summary_of({"alone": arm(0), "federated": arm(2)})["sites"]["north"]
    assert site["arms"]["federated"]["accuracy"]["low"] < site["arms"]["alone"]["accuracy"]["value"]
    assert list(site["difference"]["accuracy"].values()) == pytest.approx([0.02] * 3)
    assert site["verdict"]["outcome"] == "helps"


@pytest.mark.parametrize(
    ("auroc", "balanced", "subjects", "outcome"),
    [
        (0.05, 0.0, 8, "helps"),
        (0.0, -0.05, 8, "hurts"),
        (0.05, -0.05, 8, "mixed"),
        (0.01, -0.01, 8, "unclear"),
        (0.05, 0.05, 3, "too_few"),
    ],
)
def test_verdict_follows_the_intervals(auroc, balanced, subjects, outcome):
    difference = {
        metric: {"value": value, "low": value - 0.02, "high": value + 0.02}
        for metric, value in {"auroc": auroc, "balanced_accuracy": balanced}.items()
    }
    assert verdict(difference, subjects)["outcome"] == outcome


def test_only_an_alarm_that_goes_off_during_a_seizure_gives_a_delay():
    seizures = [(500, 560), (1000, 1060), (1500, 1560), (2000, 2060)]
    timely, early, late, false = (505, 550), (980, 1050), (1570, 1590), (3000, 3020)
    too_brief = (2500, 2502)
    detector = detector_saying([timely, early, late, too_brief, false], seizures)
    assert tally_events([detector], STUDY) == EventTally(
        seconds=3600,
        szcore_events=4,
        detected=3,
        false_alarms=1,
        unmerged_false_alarms=1,
        events=4,
        delays_s=(8.0,),  # above the threshold from 505 s, and 3 s to wait
        early_alarms=1,
    )


def test_event_rates_are_averaged_over_subjects_and_the_delay_is_a_median_over_events():
    first = EventTally(3600, 4, 3, 1, 1, 4, (2.0, 4.0, 30.0), 0)
    healthy = EventTally(7200, 0, 0, 4, 4, 0, (), 0)
    third = EventTally(3600, 1, 1, 0, 0, 1, (10.0,), 2)
    draws = event_draws([[first, healthy, third]], np.ones((1, 3)))
    assert {name: values[0] for name, values in draws.items()} == pytest.approx(
        {
            "sensitivity": (3 / 4 + 1) / 2,
            "precision": (3 / 4 + 0 + 1) / 3,
            "f1": (3 / 4 + 0 + 1) / 3,
            "false_alarms_per_day": (24 + 48 + 0) / 3,
            "caught": (3 / 4 + 1) / 2,
            "median_delay_s": 7,
        }
    )
    assert event_counts([[first, third], [first, healthy]])["caught"] == 3.5


def test_a_seizure_labelled_past_the_recordings_end_is_not_counted_as_missed():
    detector = detector_saying([(105, 200)], [(100, 260), (900, 950)], duration_s=200)
    tally = tally_events([detector], STUDY)
    assert (tally.events, tally.detected, tally.caught) == (1, 1, 1)


@pytest.mark.parametrize(
    ("duration_s", "seizure_s", "cautioned"),
    [(3600, 60, False), (600, 10, True), (3600, 900, True)],
)
def test_short_or_event_rich_recordings_bring_a_caution(duration_s, seizure_s, cautioned):
    detector = detector_saying([(105, 120)], [(100, 100 + seizure_s)], duration_s)
    cautions = summary_of({"federated": [[detector]]})["cautions"]
    assert any("False alarms per day" in each for each in cautions) == cautioned


def test_logistic_regression_sees_every_kind_of_input_without_absent_channels():
    inputs = {
        "channels": np.array([[[1, 10], [3, 30], [np.nan, np.nan]]]),
        "positions": np.ones((1, 3, 3)),
        "samples": np.array([[[1, -1], [np.e, -np.e], [np.nan, np.nan]]]),
        "vector": np.array([[5, np.nan]]),
    }
    np.testing.assert_allclose(channel_means(inputs), [[2, 20, 1, 5, np.nan]])
