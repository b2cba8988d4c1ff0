"""What a round does with updates. It knows nothing of transport, clocks or disks.

Round 0 agrees on feature scaling, and rounds 1 to `rounds` train. If any site holds subjects
out, one more round scores the last model.
"""

import math
from dataclasses import dataclass

import numpy as np

from nasion_coordinator.strategies import STRATEGIES
from nasion_models.scaling import scaling_from, trained_part
from nasion_protos.arrays import Tensors
from nasion_protos.errors import NasionError
from nasion_protos.fixed_point import VALUE_LIMIT, WEIGHT_LIMIT
from nasion_protos.plan import Plan
from nasion_protos.updates import CONTROL, Report, Update, seeded

_LARGEST_SUM = 1e30


class RefusedUpdate(NasionError):
    """An update that cannot be used. The round goes on without it."""


@dataclass(frozen=True)
class Checkpoint:
    """A study after `round`. Before round 0 that is -1, with the network's first weights."""

    round: int
    weights: Tensors
    memory: Tensors
    members: dict[str, Report]
    """The latest report of every site that has taken part."""


def first_checkpoint(plan: Plan, weights: Tensors) -> Checkpoint:
    memory = STRATEGIES[plan.study.federation.strategy].first_memory(trained_part(weights))
    return Checkpoint(-1, weights, memory, {})


def is_last(plan: Plan, checkpoint: Checkpoint) -> bool:
    scored = any(report.held_out_subjects for report in checkpoint.members.values())
    return checkpoint.round >= plan.study.federation.rounds + scored


class Round:
    """The round that follows a checkpoint."""

    def __init__(self, plan: Plan, after: Checkpoint) -> None:
        federation = plan.study.federation
        self.number = after.round + 1
        self.trains = 0 < self.number <= federation.rounds
        self.reports: dict[str, Report] = {}
        self.contributors: set[str] = set()
        """The sites whose tensors were added."""
        self._plan = plan
        self._after = after
        self._strategy = STRATEGIES[federation.strategy](federation)
        self._sums: dict[str, Tensors] = {}

        members = sorted(after.members)
        count = max(1, math.ceil(federation.fraction * len(members) - 1e-9)) if self.trains else 0
        shuffled = seeded(plan.study.seed, "sites", self.number).permutation(len(members))
        self.trainers = frozenset(members[index] for index in shuffled[:count])
        self.scorers = frozenset(name for name in members if after.members[name].held_out_subjects)
        sampled = self.trains and federation.fraction < 1
        self.quorum = min(federation.min_sites, count) if sampled else federation.min_sites
        """How many contributors it takes to close a round that sums or trains."""

        control = {n: value for n, value in after.memory.items() if n.startswith(CONTROL)}
        self.broadcast = after.weights | control
        """What sites start from."""
        self.template = trained_part(self.broadcast)
        """An update has these names, shapes and types."""
        if self.number == 0:
            self.template = {name: np.zeros((3, len(c))) for name, c in plan.columns.items()}

    def add(self, site: str, update: Update) -> None:
        """Count a site's update, once. One that is refused changes nothing."""
        if site in self.contributors:
            return
        if len(update.report.windows) != len(self._plan.study.classes):
            raise RefusedUpdate("its counts are not one per class")
        if self.number == 0:
            _check(update.tensors, self.template, _LARGEST_SUM)
            self._sums[site] = update.tensors
            self.contributors.add(site)
        elif self.trains and (update.tensors or site in self.trainers):
            _check(update.tensors, self.template, math.inf)
            tensors = _clipped(update.tensors, self._plan.study.federation.clip_norm)
            _check(tensors, self.template, VALUE_LIMIT)
            by_size = self._plan.study.federation.weighting == "size"
            size = min(max(sum(update.report.windows), 1), WEIGHT_LIMIT)
            self._strategy.add(tensors, size if by_size else 1)
            self.contributors.add(site)
        self.reports[site] = update.report

    def close(self) -> Checkpoint:
        weights, memory = dict(self._after.weights), self._after.memory
        members = self._after.members | self.reports
        if self.number == 0:
            weights |= scaling_from([self._sums[site] for site in sorted(self._sums)])
        elif self.trains:
            changes, memory = self._strategy.step(memory, len(self.contributors) / len(members))
            weights |= {n: np.asarray(weights[n] + c, np.float32) for n, c in changes.items()}
        return Checkpoint(self.number, weights, memory, members)


def _check(tensors: Tensors, template: Tensors, limit: float) -> None:
    if missing := sorted(template.keys() - tensors.keys()):
        raise RefusedUpdate(f"the tensor {missing[0]} is missing")
    if len(tensors) > len(template):
        raise RefusedUpdate("it has tensors that the network lacks")
    for name, expected in template.items():
        found = tensors[name]
        if found.shape != expected.shape or found.dtype != expected.dtype:
            raise RefusedUpdate(
                f"{name} is {found.dtype} {found.shape}, not {expected.dtype} {expected.shape}"
            )
        if not np.isfinite(found).all():
            raise RefusedUpdate(f"{name} has values that are not finite")
        if float(np.abs(found).max(initial=0)) > limit:
            raise RefusedUpdate(f"{name} has values beyond ±{limit:g}")


def _clipped(tensors: Tensors, largest_norm: float | None) -> Tensors:
    if largest_norm is None:
        return tensors
    changes = {n: value for n, value in sorted(tensors.items()) if not n.startswith(CONTROL)}
    norm = math.sqrt(sum(np.square(value, dtype=np.float64).sum() for value in changes.values()))
    factor = largest_norm / max(norm, largest_norm)
    return tensors | {name: value * factor for name, value in changes.items()}
