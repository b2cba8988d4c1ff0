"""The report of `nasion simulate`."""

from pathlib import Path

from nasion.federate import Outcome
from nasion.report.page import Bar, Page, Verdict, write_page
from nasion_coordinator.history import site_summaries
from nasion_protos.plan import Plan


def write_simulation_report(path: Path, plan: Plan, outcome: Outcome) -> None:
    study = plan.study
    verdicts = []
    for site, found in site_summaries(outcome.history, outcome.best_round, study.classes).items():
        kinds = [kind for kind in ("federated", "alone") if found[kind]]
        bars = [Bar(kind, found[kind]["balanced_accuracy"], "#1f5fa8") for kind in kinds]
        headline = "Scored on held-out subjects" if bars else "No verdict: run nasion evaluate"
        verdicts.append(Verdict(site, "unknown", headline, "", bars))
    cautions = ["The held-out subjects also chose the round."]
    facts = {"Seed": str(study.seed)}
    summary = "Balanced accuracy at each site."
    write_page(path, Page(study, "simulate", summary, verdicts, cautions, [], [], facts))
