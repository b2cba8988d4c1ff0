"""A site's side of a round. It knows nothing of transport, so `simulate` runs it too."""

import math
from collections.abc import Sequence

import numpy as np

from nasion_edge.recordings.classes import NO_CLASS
from nasion_edge.training.dataset import LabelledRecording, class_counts, gives_no_labels
from nasion_edge.training.hard_negatives import with_hard_negatives
from nasion_edge.training.selection import Pool, pool_examples
from nasion_edge.training.synthetic.examples import synthetic_for
from nasion_edge.training.whole_recordings import alarm_counts
from nasion_models import scores
from nasion_models.classifier import build_classifier, probabilities_of, weights_of
from nasion_models.examples import Examples
from nasion_models.scaling import moments_of, scaling_from, sums_of, trained_part
from nasion_models.training import (
    Loss,
    TrainingOutcome,
    labelled_loss,
    learning_rate_in,
    train,
    unlabelled_loss,
)
from nasion_protos.alarms.counts import AlarmCounts, is_counted
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import Plan
from nasion_protos.study.schema import Pretraining, Training
from nasion_protos.wire.tensors import under_prefix, with_prefix
from nasion_protos.wire.updates import (
    AVERAGES,
    CONTROL,
    MOST_AVERAGES,
    Report,
    Scores,
    Update,
    seeded,
)

_ALONE = "alone/"
_PERSONAL_RATE_SHARE = 0.3


def subjects_giving(recordings: Sequence[LabelledRecording], *, labelled: bool) -> set[str]:
    """Those who give a labelled window, or else a window of any kind."""
    return {each.subject for each in recordings if not labelled or (each.labels >= 0).any()}


class Trainer:
    """Results depend only on the study, the site's name, its data and the arguments.

    A `secret` takes the name's place in every random draw, so that nobody else can repeat them.
    """

    def __init__(
        self,
        plan: Plan,
        site: str,
        recordings: Sequence[LabelledRecording],
        held_out: frozenset[str],
        *,
        compare_alone: bool = True,
        secret: str | None = None,
    ) -> None:
        self._plan = plan
        self._site, self._draws = site, secret or site
        training = [recording for recording in recordings if recording.subject not in held_out]
        scoring = [recording for recording in recordings if recording.subject in held_out]
        study = plan.study
        self.has_labels = not gives_no_labels(training, study, site)
        uses_all = study.pretraining.rounds > 0 or not self.has_labels
        self._pool = Pool(training, study, with_unlabelled=uses_all)
        self._drawn: tuple[int, Examples] | None = None
        self._synthetic = synthetic_for(study, recordings)
        self._all_windows = int(class_counts(training, study).sum())
        has_classes = np.count_nonzero(class_counts(scoring, study)) >= 2
        self._scoring = pool_examples(scoring, study) if has_classes else None
        if self._scoring and len(set(self._scoring.labels.tolist()) - {NO_CLASS}) < 2:
            self._scoring = None
        self._counting = scoring if study.has_alarm_budget else []
        self._compares_alone = compare_alone and bool(self._scoring)
        labels = self._training.labels[self.has_labels & (self._training.labels != NO_CLASS)]
        windows = np.bincount(labels, minlength=len(study.classes))
        self._report = Report(
            windows=tuple(windows.tolist()),
            subjects=len(subjects_giving(training, labelled=self.has_labels)),
            held_out_subjects=len(subjects_giving(scoring, labelled=True))
            if self._scoring or self._counting
            else 0,
            unlabelled_windows=len(self._training) - len(labels) if uses_all else 0,
        )

    @property
    def _training(self) -> Examples:
        return self._examples(0)

    def _examples(self, round: int) -> Examples:
        """A site with more windows than fit in memory trains on other ones in every round."""
        number = round if self._pool.is_sampled else 0
        if self._drawn is None or self._drawn[0] != number:
            self._drawn = None  # first, so that two are never held
            self._drawn = number, self._pool.draw(*[number] * bool(number))
        return self._drawn[1]

    def sums(self) -> Update:
        """Round 0's update. A target site adds its averages."""
        study = self._plan.study
        tensors = sums_of(self._training.inputs, self._plan.columns)
        if study.adaptation.is_target(self._site):
            count = min(math.ceil(study.adaptation.share * len(self._training)), MOST_AVERAGES)
            rng = seeded(study.seed, self._draws, "averages")
            averages = self._training.averages(count, study.adaptation.averaged, rng)
            tensors |= with_prefix(AVERAGES, averages)
        return Update(tensors, self._report)

    def work(
        self, round: int, broadcast: Tensors, memory: Tensors, *, trains: bool
    ) -> tuple[Update, Tensors]:
        """Score the round's weights, and train from them if asked and able.

        `memory` is what the last call returned, or empty. It never leaves the site.
        """
        study = self._plan.study
        weights = {n: v for n, v in broadcast.items() if not n.startswith((CONTROL, AVERAGES))}
        alone = under_prefix(_ALONE, memory)
        report = self._report
        if not study.pretraining.rounds or round > study.pretraining.rounds + 1:
            scored = {"federated": self._score(weights), "alone": self._score(alone)}
            report = report.model_copy(update=scored | {"alarms": self._count(weights, round - 1)})
        if self._compares_alone and round <= study.rounds:
            alone = self._train(alone or self._first_weights_alone(weights), round, {}).weights
            memory = memory | with_prefix(_ALONE, alone)
        if not trains or (round > study.pretraining.rounds and not self.has_labels):
            return Update({}, report), memory

        # Gradients of the pretraining objective say nothing about those of the labelled loss.
        own_control = {} if round == study.pretraining.rounds + 1 else under_prefix(CONTROL, memory)
        correction = {
            n: c - own_control.get(n, 0) for n, c in under_prefix(CONTROL, broadcast).items()
        }
        proximal = study.federation.proximal if study.federation.strategy == "fedprox" else 0.0
        averages = under_prefix(AVERAGES, broadcast)
        trained = self._train(weights, round, averages, proximal, correction)
        changes = {n: value - weights[n] for n, value in trained_part(trained.weights).items()}
        control = with_prefix(CONTROL, trained.mean_gradient) if correction else {}
        loss = trained.loss if math.isfinite(trained.loss) else None
        report = report.model_copy(update={"training_loss": loss})
        return Update(changes | control, report), memory | control

    def personalise(self, weights: Tensors) -> Tensors:
        """The shared model after `training.personalise_steps` on this site's data alone."""
        if not self.has_labels:
            return weights
        study = self._plan.study
        weights = weights_of(build_classifier(self._plan, weights))
        return train(
            self._plan,
            weights,
            self._labelled_loss(weights, 0, {}),
            seeded(study.seed, self._site, "personal"),
            steps=study.training.personalise_steps,
            learning_rate=_PERSONAL_RATE_SHARE * study.training.learning_rate,
            weight_decay=study.training.weight_decay,
        ).weights

    def _train(
        self,
        weights: Tensors,
        round: int,
        averages: Tensors,
        proximal: float = 0.0,
        correction: Tensors | None = None,
    ) -> TrainingOutcome:
        study = self._plan.study
        phase: Pretraining | Training
        if round <= study.pretraining.rounds:
            phase, loss = study.pretraining, unlabelled_loss(self._plan, self._examples(round))
            steps = phase.steps
        else:
            phase, loss = study.training, self._labelled_loss(weights, round, averages)
            by_data = self._all_windows // phase.windows_per_step if phase.windows_per_step else 0
            steps = min(max(phase.steps, by_data), phase.most_steps)
        return train(
            self._plan,
            weights,
            loss,
            seeded(study.seed, self._draws, round),
            steps=steps,
            # More steps go no farther, or the largest site would set the model for all.
            learning_rate=learning_rate_in(study, round) * (phase.steps / steps),
            weight_decay=phase.weight_decay,
            proximal=proximal,
            correction=correction,
        )

    def _labelled_loss(self, weights: Tensors, round: int, averages: Tensors) -> Loss:
        examples = with_hard_negatives(self._examples(round), self._plan, weights)
        return labelled_loss(self._plan, weights, examples, averages, self._synthetic)

    def _count(self, weights: Tensors, trained_rounds: int) -> AlarmCounts | None:
        study = self._plan.study
        if not (self._counting and is_counted(study, trained_rounds)):
            return None
        return alarm_counts(build_classifier(self._plan, weights), self._counting, study)

    def _first_weights_alone(self, shared: Tensors) -> Tensors:
        if self._plan.study.start_from:
            return shared  # alone, the site would have had the earlier model too
        sums = sums_of(self._training.inputs, self._plan.columns)
        return weights_of(build_classifier(self._plan)) | scaling_from(moments_of(sums))

    def _score(self, weights: Tensors) -> Scores | None:
        if not (self._scoring and weights):
            return None
        classifier, labelled = build_classifier(self._plan, weights), self._scoring.labels >= 0
        follows = self._scoring.follows
        if self._plan.study.sandwich:  # its running means are a subject's, and take any windows
            follows = np.diff(self._scoring.subjects, prepend=-1) == 0
        found = probabilities_of(classifier, self._scoring.inputs, follows)[labelled]
        if not np.isfinite(found).all():
            return None
        labels = self._scoring.labels[labelled]
        return Scores(
            auroc=scores.auroc(labels, found),
            balanced_accuracy=scores.balanced_accuracy(labels, found),
            loss=scores.balanced_loss(labels, found),
        )
