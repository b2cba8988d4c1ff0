"""Alarm scores and their 95% intervals in words, for cards, pages and the terminal."""

import math
from collections.abc import Mapping
from typing import Any

from nasion_protos.study.plan import AlarmScores, Calibration
from nasion_protos.study.schema import Events, Study

_Z = 1.959964
_T = {1: 12.71, 2: 4.30, 3: 3.18}

Interval = tuple[float, float]


def share_interval(hits: float, total: float) -> Interval:
    """Wilson's."""
    centre, spread = hits + _Z**2 / 2, _Z * math.sqrt(hits * (total - hits) / total + _Z**2 / 4)
    return max(0, centre - spread) / (total + _Z**2), min(1, (centre + spread) / (total + _Z**2))


def count_interval(count: float) -> Interval:
    """For a Poisson count, by Byar's approximation, which spares the coordinator scipy."""

    def limit(events: float, z: float) -> float:
        return events * max(0, 1 - 1 / (9 * events) + z / (3 * math.sqrt(events))) ** 3

    return limit(count, -_Z) if count else 0.0, limit(count + 1, _Z)


def hours_to_show(per_day: float) -> int:
    """How much EEG without one false alarm it takes for the interval to lie within a budget."""
    return math.ceil(24 * count_interval(0)[1] / per_day)


def breaks_budget(scores: AlarmScores, rule: Events) -> bool:
    """Beyond what luck explains."""
    return count_interval(scores.false_alarms)[0] > rule.false_alarms_per_day * scores.hours / 24


def caught_text(scores: AlarmScores) -> str:
    if not scores.events:
        return "no events"
    low, high = share_interval(scores.caught, scores.events)
    return f"{scores.caught} of {scores.events} ({low:.0%} to {high:.0%})"


def false_alarms_text(scores: AlarmScores) -> str:
    counts = scores.false_alarms, *count_interval(scores.false_alarms)
    return "{:.1f} ({:.1f} to {:.1f})".format(*(24 * count / scores.hours for count in counts))


def delay_text(scores: AlarmScores) -> str:
    if scores.mean_delay_s is None:
        return "-"
    if scores.delay_sd_s is None:
        return f"{scores.mean_delay_s:.0f} s"
    freedom = scores.caught - 1
    t = _T.get(freedom, _Z + 2.37 / freedom + 3.5 / freedom**2)
    reach = t * scores.delay_sd_s / math.sqrt(scores.caught)
    low, high = max(0, scores.mean_delay_s - reach), scores.mean_delay_s + reach
    return f"{scores.mean_delay_s:.0f} s ({low:.0f} to {high:.0f})"


SCORE_HEADINGS = ("hours", "caught", "false alarms a day", "mean delay")


def score_cells(scores: AlarmScores) -> list[str]:
    hours = f"{scores.hours:,.{1 if scores.hours >= 1 else 2}f}"
    return [hours, caught_text(scores), false_alarms_text(scores), delay_text(scores)]


def rule_text(rule: Events) -> str:
    said = (
        f"An alarm goes off when the probability of {rule.label}, averaged over "
        f"{rule.smoothing_s:g} s, reaches {rule.start_above:g}"
    )
    said += f" for {rule.min_duration_s:g} s" * bool(rule.min_duration_s)
    said += f". It ends when that is below {rule.end_below:g}"
    said += f" for {rule.merge_s:g} s" * bool(rule.merge_s)
    return (
        said + f", and no other follows for {rule.refractory_s:g} s" * bool(rule.refractory_s) + "."
    )


def calibration_lines(rule: Events, calibration: Calibration | None) -> list[str]:
    """`rule` is the study's own."""
    budget = (calibration.rule if calibration else rule).false_alarms_per_day
    if calibration is None:
        unmet = (
            f"The budget of {budget:g} false alarms a day was not calibrated, since no site "
            "counted alarms on held-out subjects. `nasion tune` does it with a site's own EEG."
        )
        return [rule_text(rule), *[unmet] * bool(budget)]
    scores = calibration.scores
    hours, caught, false_alarms, delay = score_cells(scores)
    found = f"There it raised {false_alarms} false alarms a day"
    found += f", and caught {caught} events, after {delay} on average" if scores.caught else ""
    found += f", and caught {caught} events" if scores.events and not scores.caught else ""
    whose = "one site's EEG" if calibration.is_local else "held-out subjects"
    lines = [
        rule_text(calibration.rule),
        f"The alarm rule was chosen for {budget:g} false alarms a day, on {hours} hours of "
        f"{whose}. {found}. The brackets are 95% intervals. These hours chose the rule, so they "
        "flatter it.",
    ]
    if not scores.events:
        lines.append("Those hours hold no event, so they do not show how many the rule catches.")
    if breaks_budget(scores, calibration.rule):
        lines.append("No rule kept the budget on these hours.")
    elif scores.hours < hours_to_show(budget):
        lines.append(
            f"{hours} hours are too few to show a rate of {budget:g} a day, so the threshold is "
            f"an estimate. Showing it takes {hours_to_show(budget):,} hours or more."
        )
    return lines


def alarm_text(
    study: Study, summary: Mapping[str, Any] | None, sites: Mapping[str, Mapping[str, Any]]
) -> dict[str, Any]:
    """A `table` and `lines`, from the entries "alarms" and "sites" of a status or of metrics."""
    if (rule := study.events) is None:
        return {"table": [], "lines": []}
    chosen = Calibration(rule=summary["rule"], scores=summary["scores"]) if summary else None
    lines = calibration_lines(rule, chosen)
    if {site["windows"].get(rule.label) for site in sites.values()} == {0}:
        lines.insert(0, f"No site has a {rule.label}, so this model has never seen a real one.")
    return {"table": alarm_rows(summary), "lines": lines}


def alarm_rows(summary: Mapping[str, Any] | None) -> list[list[str]]:
    """The headings, each site and their total; nothing if no site counted alarms."""
    if not summary:
        return []
    named = [*summary["sites"].items(), ("(all)", summary["scores"])]
    rows = [[site, *score_cells(AlarmScores(**scores))] for site, scores in named]
    return [["site", *SCORE_HEADINGS], *rows]
