"""A site's side of a round. It knows nothing of transport, so `simulate` runs it too."""

import math
from collections.abc import Sequence

import numpy as np

from nasion_edge.site.dataset import Labelled
from nasion_edge.site.selection import pool_examples
from nasion_models import scores
from nasion_models.classifier import build_classifier, probabilities_of, weights_of
from nasion_models.scaling import scaling_from, sums_of, trained_part
from nasion_models.training import Trained, train
from nasion_protos.arrays import Tensors
from nasion_protos.plan import Plan
from nasion_protos.tensors import under_prefix, with_prefix
from nasion_protos.updates import CONTROL, Report, Scores, Update, seeded

_ALONE = "alone/"
_PERSONAL_RATE_SHARE = 0.3


class Trainer:
    """Results depend only on the study, the site's name, its data and the arguments."""

    def __init__(
        self,
        plan: Plan,
        site: str,
        recordings: Sequence[Labelled],
        held_out: frozenset[str],
        *,
        compare_alone: bool = True,
    ) -> None:
        self._plan = plan
        self._site = site
        training = [recording for recording in recordings if recording.subject not in held_out]
        scoring = [recording for recording in recordings if recording.subject in held_out]
        self._training = pool_examples(training, plan.study)
        self._scoring = pool_examples(scoring, plan.study) if scoring else None
        if self._scoring and len(np.unique(self._scoring.labels)) < 2:
            self._scoring = None
        self._compares_alone = compare_alone and bool(self._scoring)
        windows = np.bincount(self._training.labels, minlength=len(plan.study.classes))
        self._report = Report(
            windows=tuple(windows.tolist()),
            subjects=len({recording.subject for recording in training}),
            held_out_subjects=len({r.subject for r in scoring}) if self._scoring else 0,
        )

    def sums(self) -> Update:
        return Update(sums_of(self._training.inputs, self._plan.columns), self._report)

    def work(
        self, round: int, broadcast: Tensors, memory: Tensors, *, trains: bool
    ) -> tuple[Update, Tensors]:
        """Score the round's weights, and train from them if asked.

        `memory` is what the last call returned, or empty. It never leaves the site.
        """
        weights = {n: value for n, value in broadcast.items() if not n.startswith(CONTROL)}
        alone = under_prefix(_ALONE, memory)
        report = self._report.model_copy(
            update={"federated": self._score(weights), "alone": self._score(alone)}
        )
        if self._compares_alone and round <= self._plan.study.federation.rounds:
            alone = self._train(alone or self._first_weights_alone(), round).weights
            memory = memory | with_prefix(_ALONE, alone)
        if not trains:
            return Update({}, report), memory

        federation = self._plan.study.federation
        own_control = under_prefix(CONTROL, memory)
        correction = {
            n: c - own_control.get(n, 0) for n, c in under_prefix(CONTROL, broadcast).items()
        }
        proximal = federation.proximal if federation.strategy == "fedprox" else 0.0
        trained = self._train(weights, round, proximal, correction)
        changes = {n: value - weights[n] for n, value in trained_part(trained.weights).items()}
        control = with_prefix(CONTROL, trained.mean_gradient) if correction else {}
        loss = trained.loss if math.isfinite(trained.loss) else None
        report = report.model_copy(update={"training_loss": loss})
        return Update(changes | control, report), memory | control

    def personalise(self, weights: Tensors) -> Tensors:
        """The shared model after `training.personalise_steps` on this site's data alone."""
        study = self._plan.study
        return train(
            self._plan,
            weights,
            self._training,
            seeded(study.seed, self._site, "personal"),
            steps=study.training.personalise_steps,
            learning_rate=_PERSONAL_RATE_SHARE * study.training.learning_rate,
        ).weights

    def _train(
        self, weights: Tensors, round: int, proximal: float = 0.0, correction: Tensors | None = None
    ) -> Trained:
        study = self._plan.study
        # A cosine decay, so that the last rounds settle instead of wandering between the sites.
        decay = (1 + math.cos(math.pi * (round - 1) / study.federation.rounds)) / 2
        return train(
            self._plan,
            weights,
            self._training,
            seeded(study.seed, self._site, round),
            steps=study.training.steps,
            learning_rate=decay * study.training.learning_rate,
            proximal=proximal,
            correction=correction,
        )

    def _first_weights_alone(self) -> Tensors:
        return weights_of(build_classifier(self._plan)) | scaling_from([self.sums().tensors])

    def _score(self, weights: Tensors) -> Scores | None:
        if not (self._scoring and weights):
            return None
        labels = self._scoring.labels
        found = probabilities_of(build_classifier(self._plan, weights), self._scoring.inputs)
        if not np.isfinite(found).all():
            return None
        return Scores(
            auroc=scores.auroc(labels, found),
            balanced_accuracy=scores.balanced_accuracy(labels, found),
            loss=scores.balanced_loss(labels, found),
        )
