"""A site's side of a round when it has private layers. They live in `memory`, and never leave."""

import math
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from nasion_edge.signal.montage import Layout, layout_positions
from nasion_edge.training.dataset import LabelledRecording
from nasion_edge.training.trainer import Trainer
from nasion_models.sandwich import private_part, shared_part
from nasion_models.sandwich.assembly import first_weights, for_classes
from nasion_models.sandwich.steps import MiddleSteps, SiteSteps, step_together
from nasion_models.scaling import trained_part
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.plan import Plan
from nasion_protos.wire.tensors import under_prefix, with_prefix
from nasion_protos.wire.updates import Update

_ALONE, _PRIVATE = "alone/", "private/"


def site_layout(recordings: Sequence[LabelledRecording]) -> Layout:
    """Every channel that any of the recordings has."""
    return tuple(dict.fromkeys(name for each in recordings for name in each.features.layout))


class SandwichTrainer(Trainer):
    def __init__(
        self,
        plan: Plan,
        site: str,
        recordings: Sequence[LabelledRecording],
        held_out: frozenset[str],
        *,
        compare_alone: bool = True,
        layout: Layout | None = None,
        secret: str | None = None,
    ) -> None:
        """`layout` and `secret` must stay the same throughout a study."""
        super().__init__(
            plan, site, recordings, held_out, compare_alone=compare_alone, secret=secret
        )
        self.layout = layout or site_layout(recordings)
        self._first = first_weights(plan, layout_positions(self.layout), self._draws)

    def whole(self, shared: Tensors, memory: Tensors) -> Tensors:
        """The shared weights between this site's own layers, or its first ones."""
        weights = self._first | under_prefix(_PRIVATE, memory)
        weights |= shared_part(self._plan.study, shared)
        return for_classes(self._plan, weights, np.array(self._report.windows) > 0)

    def has_trained(self, memory: Tensors) -> bool:
        return bool(under_prefix(_PRIVATE, memory))

    def begin(self, round: int, broadcast: Tensors, memory: Tensors) -> SiteSteps:
        return self._steps(self.whole(broadcast, memory), round)

    def finish(
        self, round: int, broadcast: Tensors, memory: Tensors, steps: SiteSteps | None
    ) -> tuple[Update, Tensors]:
        """The report on a round, and the memory after its `steps`, if it took any."""
        alone = under_prefix(_ALONE, memory)
        federated = self.whole(broadcast, memory) if self.has_trained(memory) else {}
        loss = fmean(steps.losses) if steps and steps.losses else math.nan
        report = self._report.model_copy(
            update={
                "federated": self._score(federated),
                "alone": self._score(alone),
                "training_loss": loss if math.isfinite(loss) else None,
            }
        )
        if self._compares_alone and round <= self._plan.study.rounds:
            own, middle = self._step_here(alone or self.whole({}, {}), round)
            memory = memory | with_prefix(_ALONE, own.weights() | middle.weights())
        if steps and steps.losses:
            memory = memory | with_prefix(_PRIVATE, steps.weights())
        return Update({}, report), memory

    def work(
        self, round: int, broadcast: Tensors, memory: Tensors, *, trains: bool
    ) -> tuple[Update, Tensors]:
        """A round in which the middle runs here, and only its changes leave; or scoring alone."""
        if not trains:
            return self.finish(round, broadcast, memory, None)
        own, middle = self._step_here(self.whole(broadcast, memory), round)
        update, memory = self.finish(round, broadcast, memory, own)
        changes: Tensors = {
            n: value - broadcast[n] for n, value in trained_part(middle.weights()).items()
        }
        return Update(changes, update.report), memory

    def fit_to(self, shared: Tensors) -> Tensors:
        """The memory of a site that comes after the study, and trains only its own layers."""
        weights = self.whole(shared, {})
        for round in range(1, self._plan.study.rounds + 1):
            weights |= self._step_here(weights, round, middle_learns=False)[0].weights()
        return with_prefix(_PRIVATE, private_part(self._plan.study, weights))

    def _steps(self, weights: Tensors, round: int) -> SiteSteps:
        return SiteSteps(self._plan, weights, self._examples(round), self._draws, round)

    def _step_here(
        self, weights: Tensors, round: int, *, middle_learns: bool = True
    ) -> tuple[SiteSteps, MiddleSteps]:
        own = self._steps(weights, round)
        middle = MiddleSteps(self._plan, shared_part(self._plan.study, weights), round)
        if not middle_learns:
            middle.hold_still()
        step_together(middle, {self._site: own})
        return own, middle
