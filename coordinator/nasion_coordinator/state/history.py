"""What the sites reported, round by round, and which round's model is the best."""

import math
from collections.abc import Container, Mapping, Sequence
from statistics import fmean
from typing import Any

from nasion_protos.wire.updates import Report

History = Mapping[int, Mapping[str, Report]]
"""Each closed round's reports. The scores of round N's model arrive in round N + 1."""

_LOSS_SD_BETWEEN_SUBJECTS = 0.2  # in nats, roughly, of the difference between two rounds


def best_round(history: History, latest: int, among: Container[int] | None = None) -> int:
    """The latest round whose mean held-out loss is about the lowest; `latest` if none was scored.

    A few subjects often favour a barely trained model by luck, so an earlier round must win by
    more than their noise. Only rounds that the fullest set of sites scored are compared, and
    only those `among` the ones whose model is still stored.
    """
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
