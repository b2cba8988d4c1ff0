"""The report of `nasion simulate`: one run, scored only where a site held subjects out."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import confusion_matrix

from nasion.report import wording
from nasion.report.canvas import ARM_COLOURS
from nasion.report.figures.alarm_curve import AlarmCurve, alarm_curve_figure
from nasion.report.figures.embedding import embedding_figure
from nasion.report.figures.middle import middle_figure
from nasion.report.figures.on_signal import figures_on_signal
from nasion.report.figures.scalp import electrodes_figure
from nasion.report.figures.score_plots import (
    ScoredWindows,
    accuracy_panel,
    arms_key,
    confusion_figure,
    loss_panel,
    roc_figure,
)
from nasion.report.page import Bar, Figure, Findings, Page, Table, Verdict, write_page
from nasion.report.sample import SiteView, balanced_rows
from nasion.report.wording import counted
from nasion.simulation.federate import Outcome
from nasion_coordinator.state.history import alarm_summary, learning_curves, site_summaries
from nasion_edge.training.dataset import LabelledRecording
from nasion_edge.training.whole_recordings import probabilities_at
from nasion_models.classifier import build_classifier
from nasion_protos.alarms.wording import alarm_rows, calibration_lines, score_cells
from nasion_protos.study.plan import AlarmScores, Plan, with_rule
from nasion_protos.study.schema import Study

_ARMS = ("federated", "alone")
_MOST_SCORED_WINDOWS = 60_000

Summary = Mapping[str, Any]
"""One site's entry in `site_summaries`."""


def write_simulation_report(
    path: Path,
    plan: Plan,
    folders: Mapping[str, Path],
    sites: Mapping[str, Sequence[LabelledRecording]],
    outcome: Outcome,
    privacy: Sequence[str] = (),
) -> None:
    study = with_rule(plan.study, outcome.calibration)
    alarms = alarm_summary(outcome.history, outcome.best_round, plan.study.events)
    views = []
    for name, recordings in sites.items():
        classifier = build_classifier(
            plan, outcome.personal[name] if study.sandwich else outcome.weights
        )
        unseen = [r for r in recordings if r.subject in outcome.held_out[name]]
        views.append(SiteView(name, folders[name], unseen or recordings, classifier, bool(unseen)))
    summaries = site_summaries(outcome.history, outcome.best_round, study.classes)
    verdicts = [simulation_verdict(name, summary, study) for name, summary in summaries.items()]
    if alarms:
        verdicts = [_with_alarms(each, alarms["sites"].get(each.site)) for each in verdicts]
    is_scored = any(summary["federated"] for summary in summaries.values())
    figures = [
        *_alarm_figures(alarms, study),
        *_learning_figures(outcome, summaries, study),
        electrodes_figure(views),
        *_score_figures(
            [view for view in views if summaries[view.name]["federated"]], outcome, study
        ),
        *figures_on_signal(views, study),
        (middle_figure if study.sandwich else embedding_figure)(views, study),
    ]
    summary = "The model was trained, but not tested: no site held out a subject."
    cautions = [
        "Figures that are drawn from training subjects show what the model has learned, and not "
        "how it will do on anyone new. Each says whose EEG it shows.",
        *wording.event_cautions(study, [r for recordings in sites.values() for r in recordings]),
    ]
    if is_scored:
        summary = f"{wording.tally(verdicts)} This is a first look, from one run."
        cautions[:0] = [
            "Scores come only from held-out subjects, whom the model was never trained on. They "
            "also chose the round, which slightly flatters the federated model. With so few, "
            "another seed can change the verdict: “nasion evaluate” tests every subject.",
            wording.ACCURACY,
        ]
    if study.events:
        lines = calibration_lines(study.events, outcome.calibration)
        if alarms:
            summary = " ".join(lines[1:])
        cautions += lines[:1] if alarms else lines
    if study.training.personalise_steps:
        cautions.append("All of this is about the shared model, not the sites' fine-tuned ones.")
    if study.privacy.epsilon:
        cautions.append(
            "The noise protects the model, and not this report: its figures show real EEG."
        )
    how = "the lowest loss on held-out subjects" if is_scored else "the last"
    how = "about the most caught within the budget, on held-out subjects" if alarms else how
    facts = {
        "Seed": str(study.seed),
        "Method": f"{study.method}, with the strategy {study.federation.strategy}",
        "Model": f"round {outcome.best_round} of {study.rounds} ({how})",
    } | dict(line.split(": ", 1) for line in privacy)
    findings, tables = [Findings(study, summary, verdicts)], [_table(summaries, study)]
    if alarms:
        header, *rows = alarm_rows(alarms)
        caption = "Alarms on the held-out subjects' whole recordings, with 95% intervals."
        tables.insert(0, Table(caption, header, rows))
    write_page(path, Page("simulate", findings, cautions, tables, figures, facts))


def simulation_verdict(site: str, summary: Summary, study: Study) -> Verdict:
    if summary["subjects"] is None:
        explanation = (
            "Under differential privacy a site holds nobody out, and withholds its counts and "
            "scores. Run “nasion evaluate” with the same study and sites to see what the noise "
            "costs."
        )
        return Verdict(site, "unknown", "No verdict", explanation)
    if not summary["federated"]:
        explanation = (
            f"It held out none of its {counted(summary['subjects'], 'subject')}, and a score on "
            "training subjects would mean nothing. Run “nasion evaluate” with the same study and "
            "sites, which tests each subject in turn."
        )
        if summary["held_out_subjects"]:
            explanation = "The model could not be scored here. Run “nasion evaluate” to test it."
        return Verdict(site, "unknown", "No verdict", explanation)
    accuracy = {arm: summary[arm]["balanced_accuracy"] for arm in _ARMS if summary[arm]}
    bars = [Bar(arm, value, ARM_COLOURS[arm]) for arm, value in accuracy.items()]
    whose = f"On {counted(summary['held_out_subjects'], 'held-out subject')}"
    chance = 1 / len(study.classes)
    if wording.tone_of(accuracy["federated"] - chance) != "gain":
        explanation = f"{whose}, the federated model does no better than guessing."
        return Verdict(site, "chance", "No better than chance", explanation, bars, chance)
    if "alone" not in accuracy:
        explanation = f"{whose}, only the federated model could be scored."
        return Verdict(site, "unknown", "No verdict", explanation, bars, chance)
    gain = wording.shown_gain(accuracy["federated"], accuracy["alone"])
    tone = wording.tone_of(gain)
    headline, comparison = {
        "gain": ("Seems to gain from joining", f"{wording.points(gain)} more accurate than"),
        "level": ("About the same as alone", "about as accurate as"),
        "loss": ("Seems to do better alone", f"{wording.points(gain)} less accurate than"),
    }[tone]
    explanation = f"{whose}, the federated model is {comparison} one trained at this site alone."
    return Verdict(site, tone, headline, explanation, bars, chance)


def _with_alarms(verdict: Verdict, found: Mapping[str, Any] | None) -> Verdict:
    if found is None:
        return verdict
    hours, caught, false_alarms, _ = score_cells(AlarmScores(**found))
    said = f"In {hours} held-out hours the model raised {false_alarms} false alarms a day"
    if not found["events"]:
        return Verdict(verdict.site, "unknown", "No events here", f"{said}.")
    # No comparison with training alone: on windows, a model that met no hard background may win.
    headline = f"Caught {found['caught']} of {found['events']}"
    return Verdict(verdict.site, "unknown", headline, f"{said}, and caught {caught}.")


def _alarm_figures(alarms: Mapping[str, Any] | None, study: Study) -> list[Figure]:
    if not (alarms and study.events):
        return []
    scores = alarms["scores"]
    curve = AlarmCurve(scores["hours"], scores["events"], alarms["curve"], scores)
    whose = "These are the held-out subjects, who also chose the rule."
    return [alarm_curve_figure({"federated": curve}, study.events, whose)]


def _table(summaries: Mapping[str, Summary], study: Study) -> Table:
    def cells(scores: Mapping[str, float] | None) -> str:
        return f"{scores['balanced_accuracy']:.0%} / {scores['auroc']:.2f}" if scores else "–"

    rows = [
        [
            *(site, _count(summary["subjects"]), str(summary["held_out_subjects"])),
            *(cells(summary[arm]) for arm in _ARMS),
            ", ".join(f"{count:,} {name}" for name, count in summary["windows"].items())
            or "withheld",
        ]
        for site, summary in summaries.items()
    ]
    caption = (
        f"Balanced accuracy (chance {1 / len(study.classes):.0%}) / AUROC on the held-out "
        f"subjects. {wording.AUROC}"
    )
    header = ["site", "training subjects", "held out", *_ARMS, "training windows"]
    return Table(caption, header, rows)


def _count(count: int | None) -> str:
    return "withheld" if count is None else str(count)


def _learning_figures(
    outcome: Outcome, summaries: Mapping[str, Summary], study: Study
) -> list[Figure]:
    rounds = learning_curves(outcome.history, study.rounds)[study.pretraining.rounds :]
    panels, arms_drawn = [], {"federated"}
    for site, summary in summaries.items():
        own = {entry["round"]: entry["sites"][site] for entry in rounds if site in entry["sites"]}
        curves = {
            arm: {n: found[arm]["balanced_accuracy"] for n, found in own.items() if found[arm]}
            for arm in _ARMS
        }
        losses = {n: f["training_loss"] for n, f in own.items() if f["training_loss"] is not None}
        if curves["federated"]:
            note = counted(summary["held_out_subjects"], "held-out subject")
            panels.append(accuracy_panel(site, note, curves, study, outcome.best_round))
            arms_drawn.add("alone")
        elif losses:
            note = f"{counted(summary['subjects'], 'training subject')}, so not a test"
            panels.append(loss_panel(site, note, {"federated": losses}, outcome.best_round))
    caption = (
        "How the model changed from round to round; the dotted line is the round that was kept. "
        "A site with held-out subjects shows its accuracy on them, with chance dashed. Any other "
        "shows its training loss, which should fall and level off."
    )
    if study.training.hard_negatives:
        caption += (
            " A detector trains on ever harder background, so its loss may rise again, and its "
            "accuracy on windows fall, while its alarms get better."
        )
    return [Figure("learning", "Learning curves", caption, panels, arms_key(arms_drawn))]


def _score_figures(views: Sequence[SiteView], outcome: Outcome, study: Study) -> list[Figure]:
    scored, confusions, notes = {}, {}, {}
    for view in views:
        per_class = max(1, _MOST_SCORED_WINDOWS // (len(views) * len(study.classes)))
        chosen = balanced_rows(view.recordings, study, per_class=per_class)
        labels = np.concatenate([recording.labels[rows] for recording, rows in chosen])
        found = np.concatenate([probabilities_at(view.classifier, *each, study) for each in chosen])
        scored[view.name] = ScoredWindows(labels, found)
        every = np.arange(len(study.classes))
        confusions[view.name] = confusion_matrix(labels, found.argmax(axis=1), labels=every)
        subjects = view.whose(len(outcome.held_out[view.name]))
        notes[view.name] = f"{counted(len(labels), 'window')} of {subjects}"
    whose = "Only sites with held-out subjects are shown."
    return [
        roc_figure({site: {"federated": s} for site, s in scored.items()}, notes, study, whose),
        confusion_figure(confusions, notes, study, whose),
    ]
