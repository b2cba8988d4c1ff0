"""What the sites reported, round by round, and which round's model is the best."""

import math
from collections.abc import Container, Mapping, Sequence
from statistics import fmean
from typing import Any

from nasion_protos.alarms.calibration import calibrate, chosen_place, is_clearly_more, scores_at
from nasion_protos.alarms.counts import THRESHOLDS, AlarmCounts, added_up
from nasion_protos.alarms.wording import breaks_budget
from nasion_protos.study.plan import Calibration
from nasion_protos.study.schema import Events
from nasion_protos.wire.updates import Report

History = Mapping[int, Mapping[str, Report]]
"""Each closed round's reports. The scores of round N's model arrive in round N + 1."""

_LOSS_SD_BETWEEN_SUBJECTS = 0.2  # in nats, roughly, of the difference between two rounds


def best_round(
    history: History, latest: int, among: Container[int] | None = None, rule: Events | None = None
) -> int:
    """The latest round that is about the best on held-out subjects; `latest` if none was scored.

    With a false-alarm budget in `rule`, the best catches the most events within it. Otherwise it
    has the lowest mean loss.

    A few subjects often favour a barely trained model by luck, so an earlier round must win by
    more than their noise. Only rounds that the fullest set of sites scored are compared, and
    only those `among` the ones whose model is still stored.
    """
    counted = [n - 1 for n in sorted(history, reverse=True) if among is None or n - 1 in among]
    if rule and (counted := [number for number in counted if alarm_counts(history, number)]):
        return _catching_most(history, counted, rule)
    losses = {
        number - 1: {site: r.federated.loss for site, r in reports.items() if r.federated}
        for number, reports in history.items()
        if number >= 2 and (among is None or number - 1 in among)
    }
    scored = [number for number in sorted(losses, reverse=True) if losses[number]]
    if not scored:
        return latest
    fullest = max((losses[number].keys() for number in scored), key=len)
    comparable = [number for number in scored if losses[number].keys() == fullest]
    means = {number: fmean(losses[number].values()) for number in comparable}
    subjects = sum(history[comparable[0] + 1][site].held_out_subjects for site in fullest)
    good_enough = min(means.values()) + _LOSS_SD_BETWEEN_SUBJECTS / math.sqrt(max(subjects, 1))
    return next(number for number in comparable if means[number] <= good_enough)


def _catching_most(history: History, rounds: Sequence[int], rule: Events) -> int:
    """`rounds` are latest first. An earlier one may also win by keeping the budget far better."""
    sites = {number: alarm_counts(history, number) for number in rounds}
    fullest = max((each.keys() for each in sites.values()), key=len)
    scores = {
        number: calibrate(added_up(each.values()), rule).scores
        for number, each in sites.items()
        if each.keys() == fullest
    }
    keeping = {n: each for n, each in scores.items() if not breaks_budget(each, rule)} or scores
    most = max(each.caught for each in keeping.values())
    return next(n for n, each in keeping.items() if not is_clearly_more(most, each.caught))


def alarm_counts(history: History, round: int) -> dict[str, AlarmCounts]:
    """Those of this round's model, by site."""
    return {s: r.alarms for s, r in sorted(history.get(round + 1, {}).items()) if r.alarms}


def calibration_of(history: History, round: int, rule: Events | None) -> Calibration | None:
    sites = alarm_counts(history, round)
    return calibrate(added_up(sites.values()), rule) if sites and rule else None


def alarm_summary(history: History, round: int, rule: Events | None) -> dict[str, Any] | None:
    """For status and metrics.json: a round's rule, its scores by site, and every threshold's."""
    if rule is None or not (sites := alarm_counts(history, round)):
        return None
    total = added_up(sites.values())
    place = chosen_place(total, rule)
    first = place - place % len(THRESHOLDS)
    return calibrate(total, rule).model_dump(mode="json", exclude={"is_local"}) | {
        "sites": {site: scores_at(own, place).model_dump() for site, own in sites.items()},
        "curve": [
            {
                "start_above": threshold,
                "caught": total.caught[n],
                "false_alarms": total.false_alarms[n],
            }
            for n, threshold in enumerate(THRESHOLDS, start=first)
        ],
    }


def learning_curves(history: History, latest: int) -> list[dict[str, Any]]:
    """For each trained round and site: its training loss, and the scores of that round's model."""
    curves = []
    for number in range(1, latest + 1):
        trained, scored = history.get(number, {}), history.get(number + 1, {})
        sites = {
            site: {
                "training_loss": trained[site].training_loss if site in trained else None,
                **_scores(scored.get(site)),
            }
            for site in sorted({*trained, *scored})
        }
        curves.append({"round": number, "sites": sites})
    return curves


def site_summaries(history: History, round: int, classes: Sequence[str]) -> dict[str, Any]:
    """Each site's latest counts, and its scores for the model of `round`. None if withheld."""
    latest = {site: report for reports in history.values() for site, report in reports.items()}
    scored = history.get(round + 1, {}) if round else {}
    return {
        site: {
            "subjects": report.subjects if report.windows else None,
            "held_out_subjects": report.held_out_subjects,
            "windows": dict(zip(classes, report.windows, strict=False)),
            "epsilon": report.epsilon,
            "montage": list(report.montage),
            **_scores(scored.get(site)),
        }
        for site, report in latest.items()
    }


def _scores(report: Report | None) -> dict[str, Any]:
    kinds = ("federated", "alone")
    return report.model_dump(include=set(kinds)) if report else dict.fromkeys(kinds)
