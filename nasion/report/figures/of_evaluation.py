"""The figures of an evaluation, from its stored runs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from nasion.evaluation.design import ALONE, FEDERATED, POOLED
from nasion.evaluation.results import Evaluation, MethodResults, StoredRun
from nasion.evaluation.runs.arms import Run
from nasion.evaluation.runs.store import TestedRecording
from nasion.report.canvas import ARM_COLOURS
from nasion.report.figures.alarm_curve import AlarmCurve, alarm_curve_figure
from nasion.report.figures.embedding import embedding_figure
from nasion.report.figures.middle import middle_figure
from nasion.report.figures.on_signal import figures_on_signal
from nasion.report.figures.scalp import electrodes_figure
from nasion.report.figures.score_plots import (
    Curve,
    ScoredWindows,
    accuracy_panel,
    arms_key,
    confusion_figure,
    loss_panel,
    roc_figure,
)
from nasion.report.page import Figure
from nasion.report.sample import SiteView
from nasion.report.wording import counted
from nasion.simulation.studies import plan_for
from nasion_edge.training.dataset import LabelledRecording
from nasion_models.classifier import build_classifier
from nasion_protos.study.schema import Study

_MOST_WINDOWS_PER_CLASS = 20_000


def evaluation_figures(evaluation: Evaluation, method: str, planned: Sequence[Run]) -> list[Figure]:
    results, metrics = evaluation.methods[method], evaluation.metrics
    study, plan = results.study, plan_for(results.study)
    summaries = metrics["methods"][method]["sites"]
    arm = next(arm for arm in (FEDERATED, POOLED, ALONE) if arm in metrics["design"]["compare"])
    runs = [run for run in results.runs if (run.arm, run.seed) == (arm, study.seed)]
    cohort: dict[str, dict[Path, LabelledRecording]] = {}
    for each in planned:
        for site, recordings in each.test.items():
            cohort.setdefault(site, {}).update((r.path, r) for r in recordings)

    def view(site: str, run: StoredRun, *, personal: bool) -> SiteView:
        unseen = [cohort[site][each.path] for each in run.tested if each.site == site]
        weights = run.model.personal.get(site, run.model.weights) if personal else run.model.weights
        folder, classifier = Path(metrics["folders"][site]), build_classifier(plan, weights)
        return SiteView(site, folder, unseen or [*cohort[site].values()], classifier, bool(unseen))

    sites = [site for site, summary in summaries.items() if arm in summary["arms"]]
    views = [view(site, _testing_most(runs, site), personal=True) for site in sites]
    # Features of different models cannot share a picture, and one trained alone knows one site.
    embedded = [
        view(s, runs[0], personal=bool(study.sandwich)) for s in sites if runs[0].site in (None, s)
    ]
    notes = {site: counted(s["subjects"], "held-out subject") for site, s in summaries.items()}
    confusions = {site: np.array(summaries[site]["confusion"][arm]) for site in sites}
    first_seed = (
        f"All subjects' windows are taken together, from seed {study.seed}, so the area under a "
        "curve may differ from the AUROC in the table."
    )
    embedding = middle_figure if study.sandwich else embedding_figure
    one_fold = f"The model is the {arm} one of a single fold."
    with_classes = {site: s for site, s in summaries.items() if s["chance"]["auroc"] is not None}
    return [
        *_alarm_figures(metrics["methods"][method]["alarms"], study),
        _learning_figure(results, sites, subject_sites=metrics["design"]["subject_sites"]),
        electrodes_figure(views),
        roc_figure(_scored(results, with_classes), notes, study, first_seed),
        confusion_figure(confusions, notes, study, f"These are the {arm} models of all seeds."),
        *figures_on_signal(views, study, which_model=one_fold),
        *([embedding(embedded, study, which_model=one_fold)] if embedded else []),
    ]


def _alarm_figures(arms: Mapping[str, Any], study: Study) -> list[Figure]:
    curves = {a: AlarmCurve(f["hours"], f["events"], f["curve"], f) for a, f in arms.items()}
    whose = (
        f"The lines are of seed {study.seed}, with one threshold for every fold. The dots are the "
        "mean of all seeds, with each fold's own rule, which no test subject had a say in."
    )
    return [alarm_curve_figure(curves, study.events, whose)] if study.events else []


def _testing_most(runs: Sequence[StoredRun], site: str) -> StoredRun:
    return max(runs, key=lambda run: len({t.subject for t in run.tested if t.site == site}))


def _scored(
    results: MethodResults, summaries: Mapping[str, Any]
) -> dict[str, dict[str, ScoredWindows]]:
    tested = {arm: results.tested(arm) for arm in ARM_COLOURS}
    return {
        site: {
            arm: _thinned([each for each in recordings if each.site == site])
            for arm, recordings in tested.items()
            if arm in summary["arms"]
        }
        for site, summary in summaries.items()
    }


def _thinned(recordings: Sequence[TestedRecording]) -> ScoredWindows:
    labels = np.concatenate([each.labels for each in recordings])
    by_class = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
    rows = np.concatenate([own[:: 1 + len(own) // _MOST_WINDOWS_PER_CLASS] for own in by_class])
    return ScoredWindows(
        labels[rows], np.concatenate([each.probabilities for each in recordings])[rows]
    )


def _learning_figure(
    results: MethodResults, sites: Sequence[str], *, subject_sites: bool
) -> Figure:
    losses: dict[tuple[str, str], dict[int, list[float]]] = {}
    accuracies: dict[tuple[str, str], dict[int, list[float]]] = {}
    for run in results.runs:
        for entry in run.model.history[results.study.pretraining.rounds :]:
            for name, found in entry["sites"].items():
                is_subject = subject_sites and run.arm == FEDERATED  # named SITE.NUMBER
                key = name.rpartition(".")[0] if is_subject else name, run.arm
                accuracy = found["federated"] and found["federated"]["balanced_accuracy"]
                for table, value in [(losses, found["training_loss"]), (accuracies, accuracy)]:
                    if value is not None:
                        table.setdefault(key, {}).setdefault(entry["round"], []).append(value)

    def means(
        table: Mapping[tuple[str, str], dict[int, list[float]]], name: str
    ) -> dict[str, Curve]:
        return {
            arm: {number: fmean(values) for number, values in sorted(table[name, arm].items())}
            for arm in ARM_COLOURS
            if (name, arm) in table
        }

    panels, arms = [], set[str]()
    only_pooled = all(arm == POOLED for _, arm in losses)
    for name in [POOLED] if only_pooled else sites:
        title = "all sites pooled" if only_pooled else name
        if curves := means(accuracies, name):
            note = "the subjects who chose the round"
            panels.append(accuracy_panel(title, note, curves, results.study))
        elif curves := means(losses, name):
            panels.append(loss_panel(title, "training subjects, so not a test", curves))
        arms |= curves.keys()
    caption = (
        "How the models changed from round to round, averaged over folds and seeds. No test "
        "subject appears here. Where some training subjects were set aside to choose the round, "
        "this is the accuracy on them, with chance dashed. Elsewhere it is the training loss, "
        "which should fall and level off; a lower one need not mean a better model."
    )
    return Figure("learning", "Learning curves", caption, panels, arms_key(arms))
