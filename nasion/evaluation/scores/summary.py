"""From one method's test windows to its part of metrics.json."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nasion.evaluation.design import ALONE, FEDERATED, LOGISTIC, Design
from nasion.evaluation.results import StoredRun
from nasion.evaluation.runs.store import TestedRecording
from nasion.evaluation.scores.alarms import Tallies, alarm_curve, alarm_scores
from nasion.evaluation.scores.events import (
    event_counts,
    event_draws,
    predicted,
    tally_events,
)
from nasion.evaluation.scores.intervals import Draws, estimates, mean_of_known, subject_weights
from nasion.evaluation.scores.verdicts import BASELINES, cautions, verdict
from nasion.evaluation.scores.windows import (
    Windows,
    confusion_of,
    labelled_windows,
    subject_scores,
    window_draws,
)
from nasion_protos.study.schema import Study

Seeds = list[list[list[TestedRecording]]]
"""Recordings by seed and subject. The subjects are in order of name."""


@dataclass(frozen=True)
class _Scored:
    subjects: int
    chance: Draws
    windows: dict[str, Draws]
    """Per arm, as are `events`."""
    events: dict[str, Draws]


def summarise(
    runs: Sequence[StoredRun], study: Study, design: Design, sites: Iterable[str]
) -> dict[str, Any]:
    tested = {site: _by_arm(runs, site, design) for site in sites}
    pool = any(_has_one_sided_subject(arms[LOGISTIC][0]) for arms in tested.values())
    summaries, scored = {}, []
    tallies = {site: _tallies(arms, study) for site, arms in tested.items()}
    for site, arms in tested.items():
        scores, details = _score_site(site, arms, tallies[site], pool=pool)
        summaries[site] = _amounts(arms[LOGISTIC][0], study) | _reported(scores, 1) | details
        scored.append(scores)
    # A site with one class cannot train alone, and a model that always names it is perfect there.
    comparable = [site for site in scored if np.isfinite(site.chance["auroc"][0])] or scored
    return {
        "study": study.model_dump(mode="json"),
        "seeds": design.seeds_from(study.seed),
        "averaging": "windows" if pool else "subjects",
        "baseline": BASELINES.get(study.features.baseline, study.features.baseline),
        "sites": summaries,
        "mean": _reported(_mean_over_sites(comparable), len(comparable)),
        "alarms": _overall_alarms(runs, tallies, study, design),
        "cautions": cautions(summaries, study, design, pool=pool),
    }


def _has_one_sided_subject(subjects: Sequence[Sequence[TestedRecording]]) -> bool:
    """A site that has only one class, as a seizure-free one, has no window scores either way."""
    classes = [set(np.unique(labelled_windows(subject)[0])) for subject in subjects]
    return len(set().union(*classes)) > 1 and min(map(len, classes)) < 2


def _tallies(arms: Mapping[str, Seeds], study: Study) -> dict[str, Tallies]:
    return {
        arm: [[tally_events(subject, study) for subject in seed] for seed in seeds]
        for arm, seeds in arms.items()
        if study.events
    }


def _overall_alarms(
    runs: Sequence[StoredRun],
    sites: Mapping[str, Mapping[str, Tallies]],
    study: Study,
    design: Design,
) -> dict[str, Any]:
    """For the arms that every site has. The curve is of the first seed."""
    overall = {}
    for arm in design.arms:
        if all(arm in arms for arms in sites.values()):
            first = [
                t for run in runs if (run.arm, run.seed) == (arm, study.seed) for t in run.tested
            ]
            overall[arm] = alarm_scores({site: arms[arm] for site, arms in sites.items()})
            overall[arm]["curve"] = alarm_curve(first, study)
    return overall


def _by_arm(runs: Sequence[StoredRun], site: str, design: Design) -> dict[str, Seeds]:
    found: dict[str, dict[int, dict[str, list[TestedRecording]]]] = {arm: {} for arm in design.arms}
    for run in runs:
        for each in run.tested:
            if each.site == site:
                found[run.arm].setdefault(run.seed, {}).setdefault(each.subject, []).append(each)
    return {
        arm: [[subjects[name] for name in sorted(subjects)] for subjects in seeds.values()]
        for arm, seeds in found.items()
        if seeds
    }


def _score_site(
    site: str, arms: Mapping[str, Seeds], tallies: Mapping[str, Tallies], *, pool: bool
) -> tuple[_Scored, dict[str, Any]]:
    names = [recordings[0].subject for recordings in arms[LOGISTIC][0]]
    weights = subject_weights(site, len(names))
    guesses = _knowing_only_the_shares([labelled_windows(each) for each in arms[LOGISTIC][0]])
    scored = _Scored(len(names), window_draws([guesses], weights[:1], pool=pool), {}, {})
    details: dict[str, Any] = {"confusion": {}, "event_counts": {}, "per_subject": {}, "alarms": {}}
    for arm, seeds in arms.items():
        windows = [[labelled_windows(subject) for subject in seed] for seed in seeds]
        scored.windows[arm] = window_draws(windows, weights, pool=pool)
        confusions = [confusion_of(subject) for seed in windows for subject in seed]
        details["confusion"][arm] = (np.sum(confusions, axis=0) / len(seeds)).tolist()
        own = subject_scores(windows)
        details["per_subject"][arm] = {
            name: {metric: _number(values[place]) for metric, values in own.items()}
            for place, name in enumerate(names)
        }
        if arm in tallies:
            scored.events[arm] = event_draws(tallies[arm], weights)
            details["event_counts"][arm] = event_counts(tallies[arm])
            details["alarms"][arm] = alarm_scores({site: tallies[arm]})
    return scored, details


def _knowing_only_the_shares(subjects: Sequence[Windows]) -> list[Windows]:
    """Chance: every window is given the site's class shares as its probabilities."""
    counts = np.sum([confusion_of(each).sum(axis=1) for each in subjects], axis=0)
    return [(labels, np.tile(counts / counts.sum(), (len(labels), 1))) for labels, _ in subjects]


def _amounts(subjects: Sequence[Sequence[TestedRecording]], study: Study) -> dict[str, Any]:
    recordings = [recording for subject in subjects for recording in subject]
    counts = np.bincount(labelled_windows(recordings)[0], minlength=len(study.classes))
    found = [predicted(recording, study) for recording in recordings]
    spans = [span for each in found for span in each.true_spans]
    return {
        "recordings": len(recordings),
        "windows": dict(zip(study.classes, counts.tolist(), strict=True)),
        "seconds": sum(each.seconds for each in found),
        "event_seconds": sum(end - start for start, end in spans),
    }


def _mean_over_sites(sites: Sequence[_Scored]) -> _Scored:
    def mean(draws: Sequence[Draws]) -> Draws:
        return {name: mean_of_known(np.array([each[name] for each in draws])) for name in draws[0]}

    def per_arm(tables: Sequence[dict[str, Draws]]) -> dict[str, Draws]:
        everywhere = [arm for arm in tables[0] if all(arm in table for table in tables)]
        return {arm: mean([table[arm] for table in tables]) for arm in everywhere}

    return _Scored(
        sum(site.subjects for site in sites),
        mean([site.chance for site in sites]),
        per_arm([site.windows for site in sites]),
        per_arm([site.events for site in sites]),
    )


def _reported(scored: _Scored, sites: int) -> dict[str, Any]:
    difference = None
    if {ALONE, FEDERATED} <= scored.windows.keys():
        alone, federated = scored.windows[ALONE], scored.windows[FEDERATED]
        gains = {metric: federated[metric] - alone[metric] for metric in alone}
        difference = estimates(gains, scored.subjects, sites)
    return {
        "subjects": scored.subjects,
        "verdict": verdict(difference, scored.subjects),
        "difference": difference,
        "chance": {metric: _number(values[0]) for metric, values in scored.chance.items()},
        "arms": {arm: estimates(d, scored.subjects, sites) for arm, d in scored.windows.items()},
        "events": {arm: estimates(d, scored.subjects, sites) for arm, d in scored.events.items()},
    }


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
