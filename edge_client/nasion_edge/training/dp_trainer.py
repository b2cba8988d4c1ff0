"""A site's side of a round under differential privacy. Only noised changes of weights leave.

Nothing that one unit adds may depend on another: no class weights, no shared pool of windows, and
no scaling from the data.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from torch import Tensor

from nasion_edge.training.dataset import LabelledRecording
from nasion_edge.training.hard_negatives import with_hard_negatives
from nasion_edge.training.selection import pool_examples
from nasion_edge.training.synthetic.examples import synthetic_for
from nasion_edge.training.trainer import Trainer
from nasion_models.augmentations import augment
from nasion_models.classifier import Classifier
from nasion_models.examples import Batch, Examples
from nasion_models.privacy.accounting import Charge, epsilon_of, round_charge
from nasion_models.privacy.dp_step import (
    Parameters,
    gradient_of,
    private_loss,
    sampled,
    window_gradients,
)
from nasion_models.scaling import blank_sums, sds_in, trained_part
from nasion_models.training import labelled_loss, learning_rate_in, train
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import Plan
from nasion_protos.wire.tensors import under_prefix, with_prefix
from nasion_protos.wire.updates import CONTROL, Report, Update

_BYTES_PER_SUBJECT, _SUBJECTS_IN_MEMORY = 2**23, 64
_MADE_UP_WEIGHT, _MOST_MADE_UP = 10, 256
_WITHHELD = Report(windows=(), subjects=0)


class PrivateTrainer(Trainer):
    def __init__(
        self,
        plan: Plan,
        site: str,
        recordings: Sequence[LabelledRecording],
        held_out: frozenset[str] = frozenset(),
        *,
        compare_alone: bool = False,
        secret: str | None = None,
    ) -> None:
        self._plan, self._site, self._recordings = plan, site, recordings
        self._subjects: dict[str, list[LabelledRecording]] = {}
        for recording in recordings:
            if (recording.labels >= 0).any():
                self._subjects.setdefault(recording.subject, []).append(recording)
        self._examples_of = lru_cache(_SUBJECTS_IN_MEMORY)(self._pool_subject)
        self._mined_with: Tensors | None = None
        self._synthetic = synthetic_for(plan.study, recordings)

    def windows_per_round(self) -> int:
        study = self._plan.study
        windows = sum(int((each.labels >= 0).sum()) for each in self._recordings)
        if study.privacy.unit == "subject":
            windows = len(self._subjects) * study.training.batch_size
        return math.ceil(study.training.steps * study.privacy.chance * windows)

    def sums(self) -> Update:
        return Update(blank_sums(self._plan.columns), _WITHHELD)

    def work(
        self, round: int, broadcast: Tensors, memory: Tensors, *, trains: bool
    ) -> tuple[Update, Tensors]:
        if not trains:
            return Update({}, _WITHHELD), memory
        study, charge = self._plan.study, round_charge(self._plan.study)
        weights = {n: value for n, value in broadcast.items() if not n.startswith(CONTROL)}
        own_control = under_prefix(CONTROL, memory)
        correction = {
            n: c - own_control.get(n, 0) for n, c in under_prefix(CONTROL, broadcast).items()
        }
        trained = train(
            self._plan,
            weights,
            private_loss(
                study, charge.noise_multiplier, lambda *given: self.gradients(weights, *given)
            ),
            np.random.default_rng(),
            steps=charge.steps,
            learning_rate=learning_rate_in(study, round),
            weight_decay=study.training.weight_decay,
            proximal=study.federation.proximal * (study.federation.strategy == "fedprox"),
            correction=correction,
        )
        changes = {n: value - weights[n] for n, value in trained_part(trained.weights).items()}
        control = with_prefix(CONTROL, trained.mean_gradient) if correction else {}
        # For `simulate`. A real site reports what its ledger says.
        steps = charge.steps + int(memory.get("steps", 0))
        so_far = Charge(charge.noise_multiplier, charge.sample_rate, steps)
        report = _WITHHELD.model_copy(update={"epsilon": epsilon_of([so_far], study.privacy.delta)})
        return Update(changes | control, report), control | {"steps": np.array(steps, np.float64)}

    def personalise(self, weights: Tensors) -> Tensors:
        """Without noise, since the result stays at the site."""
        return Trainer(self._plan, self._site, self._recordings, frozenset()).personalise(weights)

    def gradients(
        self, weights: Tensors, classifier: Classifier, parameters: Parameters
    ) -> Iterator[Tensor]:
        """Of the units that one step samples, before clipping."""
        study, rng = self._plan.study, np.random.default_rng()
        if study.privacy.unit == "subject":
            chosen = sampled(len(self._subjects), study.privacy.chance)
            for subject in np.array([*self._subjects], object)[chosen]:
                loss = labelled_loss(self._plan, weights, self._mined(subject, weights), {})
                yield gradient_of(loss(classifier, rng), parameters)
        else:
            for drawn in self._sampled_windows():
                batch = augment(drawn, self._plan, sds_in(weights, self._plan.columns), {}, rng)
                yield from window_gradients(classifier, parameters, batch)
        if self._synthetic:
            # Made-up units, as many in every step. They are nobody's, and so cost no privacy.
            # It takes many to be heard above the noise, which would otherwise leave no alarm.
            loss = labelled_loss(self._plan, weights, self._synthetic, {})
            units = max(
                1, round(study.training.synthetic * study.privacy.divisor * _MADE_UP_WEIGHT)
            )
            yield gradient_of(loss(classifier, rng), parameters).expand(
                min(units, _MOST_MADE_UP), -1
            )

    def _mined(self, subject: str, weights: Tensors) -> Examples:
        """Mining looks at this subject alone, and what comes of it is clipped with the rest."""
        if weights is not self._mined_with:  # a new round

            def mine(subject: str) -> Examples:
                return with_hard_negatives(self._examples_of(subject), self._plan, weights)

            self._mined_with, self._mine = weights, lru_cache(_SUBJECTS_IN_MEMORY)(mine)
        return self._mine(subject)

    def _pool_subject(self, subject: str) -> Examples:
        own = self._subjects[subject]
        return pool_examples(own, self._plan.study, most_bytes=_BYTES_PER_SUBJECT)

    def _sampled_windows(self) -> Iterator[Batch]:
        """A batch for each number of channels."""
        study = self._plan.study
        groups: dict[int, tuple[list[Tensors], list[int]]] = {}
        for recording in self._recordings:
            chosen = sampled(len(recording.labels), study.privacy.chance)
            if len(rows := np.flatnonzero(chosen & (recording.labels >= 0))):
                parts, labels = groups.setdefault(len(recording.features.layout), ([], []))
                parts += recording.features.inputs(rows)
                labels += recording.labels[rows].tolist()
        for parts, labels in groups.values():
            inputs = {n: np.concatenate([part[n] for part in parts])[:, None] for n in parts[0]}
            yield Batch(inputs, np.eye(len(study.classes), dtype=np.float32)[labels][:, None])
