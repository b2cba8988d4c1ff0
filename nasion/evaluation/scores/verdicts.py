"""What the scores say in words, and what a reader must keep in mind."""

from collections.abc import Mapping
from typing import Any

from nasion.evaluation.design import ALONE, Design
from nasion.evaluation.scores.intervals import Estimate
from nasion_protos.alarms.wording import hours_to_show
from nasion_protos.study.schema import Study

_DECIDING = {"auroc": "AUROC", "balanced_accuracy": "balanced accuracy"}
_FEWEST_FOR_A_VERDICT = 4
_FEWEST_FOR_A_FIRM_INTERVAL = 10
_SHORT_RECORDING_S = 1800
_EVENT_RICH_SHARE = 0.05

_OPENINGS = {
    "helps": "Joining helps",
    "hurts": "Joining hurts",
    "mixed": "Joining helps one score and hurts the other",
    "unclear": "No clear difference from training alone",
    "too_few": "Too few subjects to tell",
}

BASELINES = {
    "running": "Scored with the running baseline, which uses each recording's past only.",
    "subject": (
        "Scored with subject calibration: each test subject's baseline comes from all of their "
        "own recordings, without labels. Live use needs such recordings first (--calibrate)."
    ),
    "none": "Scored without a baseline.",
}


def verdict(difference: Mapping[str, Estimate] | None, subjects: int) -> dict[str, str]:
    """From the intervals of federated minus alone: an `outcome`, and a sentence as `text`."""
    if difference is None:
        return {"outcome": "not_compared", "text": "Not compared with training alone."}
    gains = any((difference[metric]["low"] or 0) > 0 for metric in _DECIDING)
    loses = any((difference[metric]["high"] or 0) < 0 for metric in _DECIDING)
    if subjects < _FEWEST_FOR_A_VERDICT:
        outcome = "too_few"
    elif gains:
        outcome = "mixed" if loses else "helps"
    else:
        outcome = "hurts" if loses else "unclear"
    figures = (f"{name} {shown(difference[metric], '+.3f')}" for metric, name in _DECIDING.items())
    return {"outcome": outcome, "text": f"{_OPENINGS[outcome]}: {', '.join(figures)}."}


def shown(estimate: Estimate, form: str = ".3f") -> str:
    if estimate["value"] is None:
        return "-"
    interval = "" if estimate["low"] is None else f" [{{low:{form}}}, {{high:{form}}}]"
    return f"{{value:{form}}}{interval}".format(**estimate)


def cautions(
    sites: Mapping[str, Mapping[str, Any]], study: Study, design: Design, *, pool: bool
) -> list[str]:
    """`sites` are the summaries in metrics.json."""
    compares_alone = ALONE in design.compare and design.folds != "sites"
    affected: dict[str, list[str]] = {}
    for name, site in sites.items():
        is_short = site["seconds"] / site["recordings"] < _SHORT_RECORDING_S
        is_rich = site["event_seconds"] > _EVENT_RICH_SHARE * site["seconds"]
        is_free = bool(study.events) and not site["event_seconds"]
        checks = {
            "no events, so only false alarms are scored.": is_free,
            "the recordings are short or rich in events. False alarms per day then mean little, "
            "and all scores flatter a detector.": study.events
            and (is_short or is_rich)
            and not is_free,
            f"fewer than {_FEWEST_FOR_A_FIRM_INTERVAL} subjects, so the intervals are rough.": (
                site["subjects"] < _FEWEST_FOR_A_FIRM_INTERVAL
            ),
            "cannot train alone, because a fold leaves it fewer than two classes.": (
                compares_alone and ALONE not in site["arms"] and not is_free
            ),
        }
        for text, applies in checks.items():
            if applies:
                affected.setdefault(text, []).append(name)
    found = [f"{', '.join(names)}: {text}" for text, names in affected.items()]
    if study.events and (budget := study.events.false_alarms_per_day):
        hours = sum(site["seconds"] for site in sites.values()) / 3600
        if compares_alone:
            found.append(
                "The verdicts compare windows within the sites that have events. They do not show "
                "what a detector gains from other sites' background, so read the alarms first."
            )
        if hours < hours_to_show(budget):
            found.append(
                f"{hours:,.1f} hours are too few to show a rate of {budget:g} false alarms a day. "
                f"That takes {hours_to_show(budget):,} hours or more."
            )
    if design.known_trials:
        found.append(
            f"The test subjects were not wholly new: their first {design.known_trials} labelled "
            "windows of each class were trained on, and not tested."
        )
    if study.adaptation.targets:
        found.append(
            "Each fold's test subjects stood in for the target site: federated training used "
            "averages of their windows, without labels. The other arms did not."
        )
    if pool:
        found.append(
            "A subject has one class only, so each site's windows are scored together, "
            "and subjects with more windows count for more."
        )
    return found
