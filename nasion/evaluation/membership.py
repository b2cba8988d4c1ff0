"""The membership audit: how well a model's losses tell who was trained on (Yeom et al., 2018).

The attacker has the model and a person's labelled EEG, and guesses "trained on" for a low loss.
The score is the AUROC of that guess, over pairs of one trained-on and one left-out subject under
the same model. Both are of one site, since a site's amplifier moves the loss more than training.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nasion.evaluation.design import ALONE, FEDERATED, POOLED
from nasion.evaluation.results import StoredRun
from nasion.evaluation.runs.arms import Run
from nasion.evaluation.runs.store import LEFT_OUT, TRAINED_ON
from nasion.evaluation.scores.intervals import Estimate, estimates, ratio, subject_weights
from nasion.evaluation.scores.verdicts import shown
from nasion.evaluation.text import Table
from nasion_protos.study.schema import Privacy, Study

NOISELESS = "noiseless"
"""The arm that repeats a federated run without its differential privacy."""

Subject = tuple[str, str]
"""A site and a name."""
Losses = Mapping[Subject, float]


def runs_without_noise(runs: Sequence[Run]) -> list[Run]:
    return [
        replace(run, arm=NOISELESS, study=run.study.model_copy(update={"privacy": Privacy()}))
        for run in runs
        if run.arm == FEDERATED and run.study.privacy.epsilon
    ]


def audit_membership(runs: Sequence[StoredRun], study: Study) -> dict[str, Any]:
    """For each arm that trained a network: its ε, the attack's AUROC, and whether that is clear."""
    whose = {str(each.path): (each.site, each.subject) for run in runs for each in run.tested}

    def by_subject(run: StoredRun, role: str) -> Losses:
        return {whose[path]: loss for path, loss in run.model.losses[role].items() if path in whose}

    audits = {}
    for arm in (FEDERATED, NOISELESS, ALONE, POOLED):
        if own := [run for run in runs if run.arm == arm and run.model.losses]:
            auroc = attack_auroc(
                [(by_subject(r, TRAINED_ON), by_subject(r, LEFT_OUT)) for r in own]
            )
            audits[arm] = {
                "epsilon": study.privacy.epsilon if arm == FEDERATED else None,
                "auroc": auroc,
                "flagged": (auroc["low"] or 0) > 0.5,
            }
    return audits


def attack_auroc(models: Sequence[tuple[Losses, Losses]]) -> Estimate:
    """Each model has its losses on trained-on, and on left-out subjects. Who is both is neither."""
    subjects = sorted({subject for model in models for losses in model for subject in losses})
    sites = sorted({site for site, _ in subjects})
    wins, pairs = np.zeros(1), np.zeros(1)
    for site in sites:
        own = [subject for subject in subjects if subject[0] == site]
        weights = subject_weights(site, len(own))
        won, met = np.zeros((2, len(own), len(own)))
        for trained_on, left_out in models:
            inside, outside = (
                np.array([np.nan if s in other else each.get(s, np.nan) for s in own])
                for each, other in [(trained_on, left_out), (left_out, trained_on)]
            )
            gaps = outside - inside[:, None]
            won += (gaps > 0) + 0.5 * (gaps == 0)
            met += np.isfinite(gaps)
        wins = wins + (weights @ won * weights).sum(axis=1)
        pairs = pairs + (weights @ met * weights).sum(axis=1)
    return estimates({"auroc": ratio(wins, pairs)}, len(subjects), len(sites))["auroc"]


EXPLANATION = (
    "Membership audit: someone who has the model and a person's labelled EEG guesses from the loss "
    "whether that person was trained on. The AUROC of the guess is 0.50 by chance. This is one "
    "simple attack, so a result at chance does not prove that a model is private."
)


def membership_table(method: Mapping[str, Any]) -> Table:
    rows = []
    for arm, audit in method.get("membership", {}).get("arms", {}).items():
        if audit["auroc"]["low"] is None:
            finding = "not measured: it takes trained-on and left-out subjects of one site"
        else:
            finding = "shows who was trained on" if audit["flagged"] else "not clearly above chance"
        noise = f"ε = {audit['epsilon']:g}" if audit["epsilon"] else "none"
        rows.append([FEDERATED if arm == NOISELESS else arm, noise, shown(audit["auroc"]), finding])
    return ["model", "noise", "membership AUROC (chance 0.5)", "finding"], rows


def membership_notes(method: Mapping[str, Any]) -> list[str]:
    federated = method.get("membership", {}).get("arms", {}).get(FEDERATED)
    notes = []
    if federated and federated["flagged"]:
        notes.append(
            "The federated model shows who was trained on: the membership AUROC is "
            f"{shown(federated['auroc'])}. Weigh that before the model is published."
        )
    if federated and not federated["epsilon"]:
        notes.append("To audit the model with and without noise, add --set privacy.epsilon=8.")
    return notes
