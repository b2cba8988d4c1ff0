"""From counts to the rule that keeps a budget of false alarms, and catches the most events."""

import math
from collections.abc import Sequence
from itertools import accumulate

from nasion_protos.alarms.counts import (
    LOG_ODDS_STEP,
    SMOOTHING_FACTORS,
    THRESHOLDS,
    AlarmCounts,
    candidate_rules,
)
from nasion_protos.study.plan import AlarmScores, Calibration
from nasion_protos.study.schema import Events

DAY_S = 86_400

_ALARMS_IN_TAIL = 12
# What the tail is taken to be like before any alarm is seen, and how many alarms that is worth.
_USUAL_DECAY, _USUAL_WEIGHT = 1.5, 4
# How many alarms `expected_per_day` is worth. They come in runs, from a few restless people.
_EXPECTED_WEIGHT = 20
_FEWEST_TO_GO_BY = 3


def calibrate(counts: AlarmCounts, rule: Events) -> Calibration:
    place = chosen_place(counts, rule)
    return Calibration(rule=candidate_rules(rule)[place], scores=scores_at(counts, place))


def chosen_place(counts: AlarmCounts, rule: Events) -> int:
    """Among the `candidate_rules`. Another smoothing than the study's must catch clearly more."""
    allowed = rule.false_alarms_per_day * counts.seconds / DAY_S
    own, *others = (
        first + _threshold_for(counts.false_alarms[first:][: len(THRESHOLDS)], allowed, rule)
        for first in range(0, len(SMOOTHING_FACTORS) * len(THRESHOLDS), len(THRESHOLDS))
    )
    rival = max(others, key=counts.caught.__getitem__)
    return rival if is_clearly_more(counts.caught[rival], counts.caught[own]) else own


def is_clearly_more(caught: int, than: int) -> bool:
    """By a sign test, as if each event that the weaker one caught were also the other's."""
    return caught - than >= 5


def scores_at(counts: AlarmCounts, place: int) -> AlarmScores:
    caught = counts.caught[place]
    mean_s = counts.delays_s[place] / caught if caught else None
    spread = counts.squared_delays[place] - caught * (mean_s or 0) ** 2
    return AlarmScores(
        hours=counts.seconds / 3600,
        events=counts.events,
        caught=caught,
        false_alarms=counts.false_alarms[place],
        mean_delay_s=mean_s,
        delay_sd_s=math.sqrt(max(spread, 0) / (caught - 1)) if caught > 1 else None,
    )


def _threshold_for(false_alarms: Sequence[int], allowed: float, rule: Events) -> int:
    """The lowest of the THRESHOLDS at which these hours are expected to hold `allowed` alarms.

    A budget often allows the hours at hand only an alarm or two, and the highest one or two false
    alarms are mostly luck. So the highest dozen are taken to thin out exponentially in log odds
    (peaks over threshold), and that tail is followed down to the budget. Where the rule says what
    to expect, the result lies between the two, and moves to the counts as those grow.
    """
    # Alarms merge at a low threshold, which must not make it look better than a higher one.
    counts = [*accumulate(reversed(false_alarms), max)][::-1]
    last = len(counts) - 1
    start = next((n for n, c in enumerate(counts) if c <= max(allowed, _ALARMS_IN_TAIL)), last)
    place = float(start)
    if (seen := counts[start]) > allowed:
        excess = LOG_ODDS_STEP * (sum(counts[start:]) - seen / 2)
        decay = (excess + _USUAL_WEIGHT * _USUAL_DECAY) / (seen + _USUAL_WEIGHT)
        place += decay * math.log(seen / allowed) / LOG_ODDS_STEP
    own = math.log(rule.start_above / (1 - rule.start_above)) / LOG_ODDS_STEP
    evidence = max(counts[0], allowed)
    if rule.expected_per_day:
        excess = math.log(rule.expected_per_day / rule.false_alarms_per_day)
        expected = own + _USUAL_DECAY * excess / LOG_ODDS_STEP
        place = (evidence * place + _EXPECTED_WEIGHT * expected) / (evidence + _EXPECTED_WEIGHT)
    elif evidence < _FEWEST_TO_GO_BY:  # too little EEG to lower the study's own
        place = max(place, math.ceil(own))
    return min(max(round(place), 0), last)
