"""Which models an evaluation trains: who trains each, with which settings, and who tests it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nasion.evaluation.design import ALONE, FEDERATED, POOLED, Design
from nasion.evaluation.folds import (
    Fold,
    Sites,
    by_subject,
    classes_in,
    deal_folds,
    with_fewer_labels,
    with_known_trials,
)
from nasion_edge.recordings.classes import NO_CLASS
from nasion_edge.training.dataset import LabelledRecording
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Adaptation, Events, Federation, Privacy, Study

_TARGET = "(test subjects)"  # no real site can have this name


@dataclass(frozen=True)
class Run:
    """One model to train and test."""

    arm: str
    fold: int
    site: str | None
    """The site that trains, in the arm `alone`."""
    study: Study
    """With this run's seed, and the arm's changes."""
    training: Sites
    test: Sites


def plan_runs(study: Study, sites: Sites, design: Design) -> list[Run]:
    """A site that cannot train alone in one fold does so in none, so that arms stay paired."""
    if study.start_from:
        raise InputError(
            f"{study.name}: its start_from model may have been trained on the test subjects, so "
            "no score would be honest. Remove start_from."
        )
    if study.sandwich:
        _require_own_layers(study, design)
    # Alarms are raised afterwards from stored probabilities, so only a budget changes a run.
    rule = study.events
    if rule and not rule.false_alarms_per_day:
        rule = Events(label=rule.label)
    runs = []
    for seed in design.seeds_from(study.seed):
        seeded_study = study.model_copy(update={"seed": seed, "events": rule})
        for number, fold in enumerate(deal_folds(sites, design.folds, seed)):
            _require_two_classes(fold, number, study)
            if study.sandwich and (untrained := sorted(fold.test.keys() - fold.training.keys())):
                raise InputError(
                    f'"{untrained[0]}" has no training subject in fold {number + 1}, so no layers '
                    "of its own to be tested with. Give it two subjects or more."
                )
            if design.known_trials:
                fold = with_known_trials(fold, design.known_trials, study)
            if design.label_share < 1:
                training = with_fewer_labels(fold.training, design.label_share, seed)
                fold = replace(fold, training=training)
            runs += _runs_of(seeded_study, fold, number, design)
    unable = {run.site for run in runs if run.site and len(classes_in(run.training[run.site])) < 2}
    return [run for run in runs if run.site not in unable]


def _require_own_layers(study: Study, design: Design) -> None:
    for asked, is_asked in [
        ("--folds sites", design.folds == "sites"),
        ("--subject-sites", design.subject_sites),
        ("--compare pooled", design.compare == (POOLED,)),
    ]:
        if is_asked:
            raise InputError(
                f"{asked} does not go with {study.method}: a site is tested with the layers that "
                "it trained itself. Leave it out."
            )


def _runs_of(study: Study, fold: Fold, number: int, design: Design) -> list[Run]:
    members = _subjects_as_sites(fold.training) if design.subject_sites else fold.training
    pooled = {POOLED: _pooled(fold.training)}
    runs = []
    for arm in design.arms:
        if arm == ALONE:
            for site, test in fold.test.items():
                own = {site: fold.training.get(site, ())}
                runs.append(Run(arm, number, site, _in_one_place(study), own, {site: test}))
        elif arm == FEDERATED and study.adaptation.targets:
            adapting = study.adaptation.model_copy(update={"targets": (_TARGET,)})
            unlabelled = [
                replace(r, labels=np.full_like(r.labels, NO_CLASS)) for r in _pooled(fold.test)
            ]
            adapted = study.model_copy(update={"adaptation": adapting})
            runs.append(
                Run(arm, number, None, adapted, {**members, _TARGET: unlabelled}, fold.test)
            )
        elif arm == FEDERATED:
            runs.append(Run(arm, number, None, study, members, fold.test))
        elif arm == POOLED and study.sandwich:
            continue  # its first layers fit one montage
        else:
            trainers = max(1, math.ceil(study.federation.fraction * len(members) - 1e-9))
            steps = {"steps": study.training.steps * trainers, "personalise_steps": 0}
            pretraining_steps = {"steps": study.pretraining.steps * trainers}
            longer = study.model_copy(
                update={
                    "training": study.training.model_copy(update=steps),
                    "pretraining": study.pretraining.model_copy(update=pretraining_steps),
                }
            )
            runs.append(Run(arm, number, None, _in_one_place(longer), pooled, fold.test))
    return runs


def _in_one_place(study: Study) -> Study:
    """Plain training: a server's momentum, clipping, noise or a proximal term would hamper it."""
    plain = Federation(
        rounds=study.federation.rounds, holdout=study.federation.holdout, min_sites=1
    )
    return study.model_copy(
        update={"federation": plain, "adaptation": Adaptation(), "privacy": Privacy()}
    )


def _pooled(sites: Sites) -> list[LabelledRecording]:
    return [
        replace(recording, subject=f"{site}/{recording.subject}")
        for site, recordings in sites.items()
        for recording in recordings
    ]


def _subjects_as_sites(sites: Sites) -> Sites:
    return {
        f"{site}.{number}": own
        for site, recordings in sites.items()
        for number, own in enumerate(by_subject(recordings).values(), start=1)
        if classes_in(own)
    }


def _require_two_classes(fold: Fold, number: int, study: Study) -> None:
    found = classes_in(_pooled(fold.training))
    if len(found) < 2:
        raise InputError(
            f'Fold {number + 1} would train on the class "{study.classes[found[0]]}" only, because '
            "its test subjects hold all the rest. Add subjects of the other classes."
        )
