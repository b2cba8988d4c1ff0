"""An evaluation's metrics as tables and sentences."""

from collections.abc import Mapping
from typing import Any

from nasion.evaluation.scores.verdicts import shown

Table = tuple[list[str], list[list[str]]]
"""Headings and rows."""

_MEAN, _ALL = "(mean)", "(all)"
_WINDOW_COLUMNS = {
    "auroc": "AUROC",
    "balanced_accuracy": "balanced accuracy",
    "accuracy": "accuracy",
}
_BRIEF_COLUMNS = {"f1": "F1", "kappa": "kappa", "calibration_error": "ECE"}
_EVENT_COLUMNS = {
    "sensitivity": ("sensitivity", ".2f"),
    "precision": ("precision", ".2f"),
    "f1": ("F1", ".2f"),
    "false_alarms_per_day": ("false/day", ".1f"),
}


def heading(name: str, method: Mapping[str, Any], design: Mapping[str, Any]) -> str:
    splits = {"loso": "leaving one subject out", "sites": "leaving one site out"}
    parts = [splits.get(design["folds"], f"{design['folds']} folds by subject")]
    if design["subject_sites"]:
        parts.append("each subject a site")
    if design["label_share"] < 1:
        parts.append(f"{100 * design['label_share']:g}% of the labels")
    seeds = method["seeds"]
    parts.append(f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}")
    return f"{method['study']['name']} with {name}: {', '.join(parts)}"


def alarm_table(method: Mapping[str, Any]) -> Table:
    sites = {name: site["alarms"] for name, site in method["sites"].items()}
    rows = [
        [
            *(name, arm, f"{found['hours']:,.1f}", _caught(found)),
            *(shown(found["false_alarms_per_day"], ".1f"), f"{round(found['false_alarms'], 1):g}"),
            *(
                f"{round(found['unmerged_false_alarms'], 1):g}",
                shown(found["median_delay_s"], ".0f"),
            ),
        ]
        for name, arms in (({_ALL: method["alarms"]} if len(sites) > 1 else {}) | sites).items()
        for arm, found in arms.items()
    ]
    headings = ["caught", "false alarms a day", "false alarms", "unmerged", "median delay (s)"]
    return ["site", "arm", "hours", *headings], rows


def alarm_sentence(found: Mapping[str, Any]) -> str:
    """It continues a sentence whose subject is the model."""
    raised = f"raised {shown(found['false_alarms_per_day'], '.1f')} false alarms a day"
    raised += f" in {found['hours']:,.1f} hours"
    if found["caught"]:
        delay = f"after {shown(found['median_delay_s'], '.0f')} s at the median"
        return f"caught {_caught(found, ' events')} {delay}, and {raised}."
    return f"caught {_caught(found, ' events')}, and {raised}." if found["events"] else f"{raised}."


def _caught(found: Mapping[str, Any], noun: str = "") -> str:
    counted = f"{round(found['caught'], 1):g} of {found['events']:g}{noun}"
    return f"{counted}, {shown(found['caught_share'], '.0%')}" if found["events"] else "-"


def verdict_table(method: Mapping[str, Any]) -> Table:
    rows = [
        [name, str(site["subjects"]), site["verdict"]["text"]]
        for name, site in _sites_and_mean(method).items()
    ]
    return ["site", "subjects", "verdict (federated minus alone)"], rows


def window_table(method: Mapping[str, Any]) -> Table:
    rows = []
    for name, site in _sites_and_mean(method).items():
        if site["events"] and site["chance"]["auroc"] is None:
            continue  # free of events, so that only its alarms say anything
        for arm, scores in site["arms"].items():
            full = [shown(scores[metric]) for metric in _WINDOW_COLUMNS]
            brief = [_plain(scores[metric]["value"], ".2f") for metric in _BRIEF_COLUMNS]
            rows.append([name, arm, *full, *brief])
        full = [_plain(site["chance"][metric], ".3f") for metric in _WINDOW_COLUMNS]
        brief = [_plain(site["chance"][metric], ".2f") for metric in _BRIEF_COLUMNS]
        rows.append([name, "chance", *full, *brief])
    return ["site", "arm", *_WINDOW_COLUMNS.values(), *_BRIEF_COLUMNS.values()], rows


def event_table(method: Mapping[str, Any]) -> Table:
    rows = []
    for name, site in method["sites"].items():
        for arm, scores in site["events"].items():
            counts = site["event_counts"][arm]
            if not counts["events"]:
                continue
            szcore = [_plain(scores[m]["value"], form) for m, (_, form) in _EVENT_COLUMNS.items()]
            caught = f"{round(counts['caught'], 1):g} of {counts['events']:g}"
            early = f"{round(counts['early_alarms'], 1):g}"
            rows.append([name, arm, *szcore, caught, shown(scores["median_delay_s"], ".1f"), early])
    szcore = [title for title, _ in _EVENT_COLUMNS.values()]
    return ["site", "arm", *szcore, "caught", "median delay (s)", "early alarms"], rows


def notes(method: Mapping[str, Any]) -> list[str]:
    averaging = "over a site's windows" if method["averaging"] == "windows" else "per subject"
    lines = [
        f"Scores are computed {averaging}, on subjects left out of training; 95% intervals "
        "resample the subjects.",
        "logistic: a regression on channel-averaged features, from all training subjects. "
        "chance: always the commonest class.",
    ]
    if method["study"]["events"]:
        lines.append(
            "Caught and delay count only alarms that go off during the event. False alarms under "
            "90 s apart count once, except as unmerged. Sensitivity to false/day are SzCORE's "
            "means over the subjects."
        )
    return [*lines, method["baseline"], *(f"Caution: {each}" for each in method["cautions"])]


def _sites_and_mean(method: Mapping[str, Any]) -> dict[str, Any]:
    return method["sites"] | ({_MEAN: method["mean"]} if len(method["sites"]) > 1 else {})


def _plain(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
