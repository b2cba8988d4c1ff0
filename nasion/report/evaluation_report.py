"""The report of `nasion evaluate`: its verdicts and tables, around its figures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nasion.evaluation import membership, text
from nasion.evaluation.design import ALONE, FEDERATED, LOGISTIC, POOLED
from nasion.evaluation.results import Evaluation
from nasion.evaluation.runs.arms import Run
from nasion.report import wording
from nasion.report.canvas import ARM_COLOURS, ARM_NAMES
from nasion.report.figures.of_evaluation import evaluation_figures
from nasion.report.page import Bar, Findings, Page, Table, Tone, Verdict, write_page
from nasion.report.wording import counted
from nasion_protos.study.claims import privacy_summary
from nasion_protos.study.schema import Study

_TONES: dict[str, Tone] = {"helps": "gain", "hurts": "loss", "mixed": "mixed", "unclear": "level"}
_MEANINGS = {
    FEDERATED: "trained by the sites together",
    ALONE: "trained on the site's own subjects only",
    POOLED: "trained with every site's data in one place, which federation avoids",
    LOGISTIC: "a logistic regression, which a network should beat",
}


def write_evaluation_report(path: Path, evaluation: Evaluation, planned: Sequence[Run]) -> None:
    """Figures are of the first method, and `planned` are its runs, which lead to its features."""
    metrics = evaluation.metrics
    findings, tables, notes = [], [], []
    for name, method in metrics["methods"].items():
        verdicts = [evaluation_verdict(site, found) for site, found in method["sites"].items()]
        summary = wording.tally(verdicts)
        if len(verdicts) > 1 and method["mean"]["difference"]:
            summary += f" Averaged over the sites, {_changes(method['mean']['difference'])}."
        elif not any(site["difference"] for site in method["sites"].values()):
            summary = "This evaluation does not compare the federated model with training alone."
        if overall := method["alarms"].get(FEDERATED):
            summary = f"The federated model {text.alarm_sentence(overall)} {summary}"
        findings.append(Findings(evaluation.methods[name].study, summary, verdicts))
        tables += _tables(method, f"{name}: " if len(metrics["methods"]) > 1 else "")
        notes += [method["baseline"], *method["cautions"], *membership.membership_notes(method)]

    first, method = next(iter(metrics["methods"].items()))
    arms = [arm for arm in _MEANINGS if any(arm in s["arms"] for s in method["sites"].values())]
    cautions = [
        "Every subject was tested by a model that never saw them, and had no say in its round. "
        "The black line across a bar is its 95% interval, from resampling the subjects.",
        wording.ACCURACY,
        " ".join(f"“{ARM_NAMES[arm].capitalize()}” is {_MEANINGS[arm]}." for arm in arms),
        *dict.fromkeys(notes),
    ]
    if len(findings) > 1:
        cautions.append(
            "The best of several methods is best partly by luck, and will score a little lower on "
            f"new subjects. The figures are of the first method, {first}."
        )
    facts = {
        "Design": "; ".join(
            text.heading(name, each, metrics["design"]) for name, each in metrics["methods"].items()
        ),
        "Seeds": ", ".join(map(str, method["seeds"])),
        "Differential privacy": _noise_of(evaluation.methods[first].study),
    }
    figures = evaluation_figures(evaluation, first, planned)
    write_page(path, Page("evaluate", findings, cautions, tables, figures, facts))


def _noise_of(study: Study) -> str:
    said = privacy_summary(study)[1].partition(": ")[2]
    only = " That is each federated model's own. The other models and this report have no noise."
    return said + only * bool(study.privacy.epsilon)


def evaluation_verdict(site: str, found: Mapping[str, Any]) -> Verdict:
    """`found` is the site's entry in metrics.json, whose verdict is repeated and never revised."""
    accuracy = {arm: scores["balanced_accuracy"] for arm, scores in found["arms"].items()}
    bars = {
        arm: Bar(ARM_NAMES[arm], score["value"], ARM_COLOURS[arm], _interval(score))
        for arm in _MEANINGS
        if (score := accuracy.get(arm)) and score["value"] is not None
    }
    chance = found["chance"]["balanced_accuracy"] or 0.0
    subjects = counted(found["subjects"], "subject")
    sentences = [f"Tested on {subjects}."]
    if found["difference"]:
        sentences = [f"On {subjects}, {_changes(found['difference'])}."]
    if federated := bars.get(FEDERATED):
        if (federated.interval or [federated.value])[0] <= chance:
            sentences.append("The federated model is not clearly better than chance.")
        if LOGISTIC in bars and bars[LOGISTIC].value - federated.value >= wording.SMALLEST_GAIN:
            sentences.append("The simple baseline scores higher.")
    if alarms := found.get("alarms", {}).get(FEDERATED):
        said = f"The federated model {text.alarm_sentence(alarms)}"
        if not alarms["events"]:
            return Verdict(site, "unknown", "No events here", f"{said} Tested on {subjects}.")
        sentences.insert(0, said)
    tone = _TONES.get(found["verdict"]["outcome"], "unknown")
    headline = found["verdict"]["text"].partition(":")[0].rstrip(".")
    return Verdict(site, tone, headline, " ".join(sentences), list(bars.values()), chance)


def _interval(estimate: Mapping[str, Any]) -> tuple[float, float] | None:
    return None if estimate["low"] is None else (estimate["low"], estimate["high"])


def _changes(difference: Mapping[str, Mapping[str, Any]]) -> str:
    def change(metric: str, scale: int, form: str, unit: str) -> str:
        value, interval = difference[metric]["value"], _interval(difference[metric])
        if value is None:
            return "an unknown amount"
        ends = " to ".join(format(scale * end, form) for end in interval or ())
        return f"{scale * value:{form}}{unit}{ends and f' (likely {ends})'}".replace("-", "−")

    accuracy = change("balanced_accuracy", 100, "+z.1f", " points")
    return f"joining changes accuracy by {accuracy} and AUROC by {change('auroc', 1, '+z.3f', '')}"


def _tables(method: Mapping[str, Any], prefix: str) -> list[Table]:
    how = "over each site's windows" if method["averaging"] == "windows" else "for each subject"
    windows = (
        f"{prefix}Scores of windows, computed {how} and averaged over the seeds, with 95% "
        f"intervals. {wording.AUROC} ECE is how far the probabilities are from the true rates; "
        "lower is better. “Chance” always names the commonest class."
    )
    events = (
        f"{prefix}Scores of alarms. Sensitivity, precision, F1 and false alarms per day follow "
        "SzCORE. “Caught” and the delay count only alarms that go off during the event; "
        "“early” ones went off before it."
    )
    alarms = (
        f"{prefix}Alarms over all hours together, averaged over the seeds, with 95% intervals. An "
        "event is caught if an alarm goes off during it. False alarms under 90 s apart count once, "
        "as in SzCORE; “unmerged” counts each."
    )
    tables = []
    for caption, build in [
        (alarms, text.alarm_table),
        (windows, text.window_table),
        (events, text.event_table),
    ]:
        header, rows = build(method)
        named = [[site, ARM_NAMES.get(arm, arm), *cells] for site, arm, *cells in rows]
        tables.append(Table(caption, [header[0], "model", *header[2:]], named))
    return [*tables, Table(prefix + membership.EXPLANATION, *membership.membership_table(method))]
