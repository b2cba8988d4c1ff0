"""A detector's headline: events caught, false alarms a day and delay, over all hours together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nasion.evaluation.runs.store import TestedRecording
from nasion.evaluation.scores.events import median_delays, predicted
from nasion.evaluation.scores.intervals import (
    Estimate,
    estimates,
    mean_of_known,
    ratio,
    subject_weights,
)
from nasion_edge.inference.event_scores import EventTally, tally_rules
from nasion_protos.alarms.calibration import DAY_S
from nasion_protos.alarms.counts import THRESHOLDS, candidate_rules
from nasion_protos.alarms.wording import Interval, count_interval, share_interval
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study

Tallies = Sequence[Sequence[EventTally]]
"""By seed and subject."""

_TOTALS = ("events", "caught", "detected", "false_alarms", "unmerged_false_alarms")


def alarm_scores(sites: Mapping[str, Tallies]) -> dict[str, Any]:
    """Totals averaged over the seeds, and rates with 95% intervals.

    Subjects are resampled within their site. That gives no width where all of them agree, as when
    none has a false alarm, so an interval is never narrower than the count alone would make it.
    """
    weights = np.hstack([subject_weights(site, len(seeds[0])) for site, seeds in sites.items()])
    seeds = [[each for site in seed for each in site] for seed in zip(*sites.values(), strict=True)]

    def drawn(name: str) -> Floats:
        return weights @ np.mean([[getattr(each, name) for each in seed] for seed in seeds], axis=0)

    totals = {name: float(drawn(name)[0]) for name in _TOTALS}
    days = drawn("seconds") / DAY_S
    draws = {
        "caught_share": ratio(drawn("caught"), drawn("events")),
        "false_alarms_per_day": ratio(drawn("false_alarms"), days),
        "median_delay_s": mean_of_known(np.array([median_delays(seed, weights) for seed in seeds])),
    }
    found = estimates(draws, weights.shape[1], len(sites))
    if totals["events"]:
        _widen(found["caught_share"], share_interval(totals["caught"], totals["events"]))
    if days[0]:
        low, high = count_interval(totals["false_alarms"])
        _widen(found["false_alarms_per_day"], (low / days[0], high / days[0]))
    return totals | {"hours": 24 * float(days[0])} | found


def alarm_curve(recordings: Sequence[TestedRecording], study: Study) -> list[dict[str, float]]:
    """At the study's own smoothing, with one threshold for all folds."""
    assert study.events
    rules = candidate_rules(study.events)[: len(THRESHOLDS) : 2]
    totals = tally_rules((predicted(each, study) for each in recordings), rules)
    return [
        {
            "start_above": rule.start_above,
            "caught": total.caught,
            "false_alarms": total.false_alarms,
        }
        for rule, total in zip(rules, totals, strict=True)
    ]


def _widen(estimate: Estimate, least: Interval) -> None:
    low, high = estimate["low"], estimate["high"]
    estimate["low"] = float(least[0] if low is None else min(low, least[0]))
    estimate["high"] = float(least[1] if high is None else max(high, least[1]))
