import math

import numpy as np
import pytest
from scipy import stats

from nasion_coordinator.state.history import best_round
from nasion_protos.alarms.calibration import calibrate
from nasion_protos.alarms.counts import THRESHOLDS, AlarmCounts, added_up
from nasion_protos.alarms.wording import (
    calibration_lines,
    count_interval,
    delay_text,
    share_interval,
)
from nasion_protos.study.plan import AlarmScores
from nasion_protos.study.schema import Events
from nasion_protos.wire.updates import Report, report_from_wire, report_to_wire

RULE = Events(label="seizure", smoothing_s=4, false_alarms_per_day=2)
LOG_ODDS = np.log(THRESHOLDS) - np.log1p(-np.array(THRESHOLDS))


def counts_of(peaks, hours, caught=(0, 0, 0), events=20):
    """False alarms that reach these log odds, whatever the smoothing."""
    false_alarms = [int((np.array(peaks) >= level).sum()) for level in LOG_ODDS] * 3
    hits = np.repeat(caught, len(THRESHOLDS)).tolist()
    return AlarmCounts(
        seconds=3600 * hours,
        events=events,
        caught=hits,
        false_alarms=false_alarms,
        delays_s=[10 * each for each in hits],
        squared_delays=[104 * each for each in hits],
    )


@pytest.mark.parametrize("hours", [12, 48, 2000])
@pytest.mark.parametrize("decay", [0.6, 1.0, 1.5])
def test_the_chosen_threshold_keeps_the_budget_on_new_hours(hours, decay):
    rng, per_day_at_half = np.random.default_rng(0), 40
    true_rates = []
    for _ in range(100):
        peaks = rng.exponential(decay, rng.poisson(per_day_at_half * hours / 24))
        threshold = calibrate(counts_of(peaks, hours), RULE).rule.start_above
        true_rates.append(per_day_at_half * (1 / threshold - 1) ** (1 / decay))
    assert np.median(true_rates) < 3
    # A tail much lighter than the usual one is followed too far, which errs on the safe side.
    assert np.median(true_rates) > 1.2 or (decay < 1 and hours < 100)
    assert np.quantile(true_rates, 0.9) < 6


def test_with_enough_hours_it_is_the_lowest_threshold_that_kept_the_budget():
    peaks = np.random.default_rng(0).exponential(1, 2000)
    chosen = calibrate(counts_of(peaks, 1200), RULE)
    lower = LOG_ODDS[THRESHOLDS.index(chosen.rule.start_above) - 1]
    assert chosen.scores.false_alarms <= 100 < (peaks >= lower).sum()
    assert "too few" not in " ".join(calibration_lines(RULE, chosen))


def test_a_few_quiet_minutes_do_not_lower_the_threshold_and_are_called_too_few():
    chosen = calibrate(counts_of([], 0.2), RULE)
    assert RULE.start_above <= chosen.rule.start_above < 0.85
    assert "0.20 hours are too few to show a rate of 2 a day" in calibration_lines(RULE, chosen)[-1]


def test_what_the_study_expects_decides_for_few_hours_and_the_counts_for_many():
    def threshold(hours, budget, expected=2):
        rule = RULE.model_copy(
            update={"expected_per_day": expected, "false_alarms_per_day": budget}
        )
        peaks = np.random.default_rng(0).exponential(1, round(200 * hours / 24))
        return calibrate(counts_of(peaks, hours), rule).rule.start_above

    assert threshold(0.01, 8) < threshold(0.01, 2) < threshold(0.01, 0.5)
    assert threshold(0.01, 2) == pytest.approx(RULE.start_above, abs=0.025)
    assert threshold(500, 2) == threshold(500, 2, expected=0) > 0.98


def test_a_budget_that_no_rule_keeps_is_said_to_be_broken():
    chosen = calibrate(counts_of([99] * 40, 24), RULE)
    assert "No rule kept the budget" in calibration_lines(RULE, chosen)[-1]


def test_another_smoothing_must_catch_clearly_more():
    assert calibrate(counts_of([], 100, (10, 12, 14)), RULE).rule.smoothing_s == 4
    assert calibrate(counts_of([], 100, (10, 12, 16)), RULE).rule.smoothing_s == 8


def test_the_counts_of_sites_add_up_to_those_of_all_their_hours():
    both = added_up([counts_of([1, 2], 5, (3, 3, 3), 4), counts_of([3], 7, (1, 1, 1), 2)])
    assert both.model_dump() == counts_of([1, 2, 3], 12, (4, 4, 4), 6).model_dump()


def test_counts_cross_the_wire_and_a_report_without_them_is_as_released():
    report = Report(windows=(1, 1), subjects=1, alarms=counts_of([1], 5, (3, 2, 1)))
    assert report_from_wire(report_to_wire(report)) == report
    assert "alarms" not in Report(windows=(), subjects=0).model_dump_json()


def test_the_best_round_is_the_latest_unless_an_earlier_one_is_clearly_better():
    def best(*rounds):
        history = {
            number: {
                "a": Report(windows=(1, 1), subjects=1, alarms=counts_of(peaks, 48, [caught] * 3))
            }
            for number, (caught, peaks) in enumerate(rounds, start=2)
        }
        return best_round(history, len(rounds), rule=RULE)

    assert best((18, []), (16, [])) == 2
    assert best((18, []), (12, [])) == 1
    assert best((18, []), (20, [99] * 50)) == 1


@pytest.mark.parametrize("count", [0, 1, 2, 5, 30, 1000])
def test_the_intervals_agree_with_scipy(count):
    exact = stats.gamma.ppf(0.025, count) if count else 0, stats.gamma.ppf(0.975, count + 1)
    assert count_interval(count) == pytest.approx(exact, rel=0.01, abs=0.02)
    wilson = stats.binomtest(count, count + 7).proportion_ci(method="wilson")
    assert share_interval(count, count + 7) == pytest.approx(wilson, abs=1e-6)
    caught = count + 2
    scores = AlarmScores(
        hours=1, events=caught, caught=caught, false_alarms=0, mean_delay_s=9000, delay_sd_s=500
    )
    high = float(delay_text(scores).split()[-1].rstrip(")"))
    reach = stats.t.ppf(0.975, caught - 1) * 500 / math.sqrt(caught)
    assert high - 9000 == pytest.approx(reach, rel=0.01, abs=0.5)
