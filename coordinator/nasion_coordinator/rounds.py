"""What a round does with updates. It knows nothing of transport, clocks or disks.

Round 0 agrees on feature scaling, and rounds 1 to `study.rounds` train: first those of
pretraining, if any. If any site holds subjects out, one more round scores the last model.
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
from nasion_protos.tensors import with_prefix
from nasion_protos.updates import AVERAGES, CONTROL, MOST_AVERAGES, Report, Update, seeded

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
    return checkpoint.round >= plan.study.rounds + scored


class Round:
    """The round that follows a checkpoint."""

    def __init__(self, plan: Plan, after: Checkpoint) -> None:
        federation = plan.study.federation
        self.number = after.round + 1
        self.trains = 0 < self.number <= plan.study.rounds
        self.pretrains = 0 < self.number <= plan.study.pretraining.rounds
        self.splits = self.trains and plan.study.splits
        self.middle: Tensors = {}
        """If the round `splits`: the weights that its steps have led to. Sites send none."""
        self.reports: dict[str, Report] = {}
        self.contributors: set[str] = set()
        """The sites whose tensors were added."""
        self._plan = plan
        self._after = after
        self._strategy = STRATEGIES[federation.strategy](federation)
        self._sums: dict[str, Tensors] = {}

        members = sorted(after.members)
        able = [name for name in members if self._is_able(after.members[name])]
        count = max(1, math.ceil(federation.fraction * len(able) - 1e-9)) if self.trains else 0
        shuffled = seeded(plan.study.seed, "sites", self.number).permutation(len(able))
        self.trainers = frozenset(able[index] for index in shuffled[:count])
        self.scorers = frozenset(name for name in members if after.members[name].held_out_subjects)
        sampled = self.trains and (federation.fraction < 1 or len(able) < len(members))
        self.quorum = min(federation.min_sites, count) if sampled else federation.min_sites
        """How many contributors it takes to close a round that sums or trains."""

        control = {n: value for n, value in after.memory.items() if n.startswith(CONTROL)}
        self._averages = {n: value for n, value in after.memory.items() if n.startswith(AVERAGES)}
        self.broadcast = after.weights | control | self._averages
        """What sites start from."""
        self.template = trained_part(after.weights) | control
        """An update has these names, shapes and types."""
        if self.splits:
            self.template = {}
        elif self.number == 0:
            self.template = {name: np.zeros((3, len(c))) for name, c in plan.columns.items()}

    def missing_targets(self) -> list[str]:
        """The target sites whose averages round 0 still lacks."""
        heard = {site.casefold() for site in self.contributors}
        targets = self._plan.study.adaptation.targets if self.number == 0 else ()
        return [site for site in targets if site.casefold() not in heard]

    def largest_update(self) -> Tensors:
        """The template, and as many averages as a target site may add."""
        return self.template | (self._averages_template(MOST_AVERAGES) if self.number == 0 else {})

    def add(self, site: str, update: Update) -> None:
        """Count a site's update, once. One that is refused changes nothing."""
        if site in self.contributors:
            return
        if len(update.report.windows) != len(self._plan.study.classes):
            raise RefusedUpdate("its counts are not one per class")
        if self.number == 0:
            self._check_sums(site, update.tensors)
            self._sums[site] = update.tensors
            self.contributors.add(site)
        elif self.splits:
            check_tensors(update.tensors, {}, 0)
            self.contributors.add(site)
        elif self.trains and (
            update.tensors or (site in self.trainers and self._is_able(update.report))
        ):
            check_tensors(update.tensors, self.template, math.inf)
            tensors = _clipped(update.tensors, self._plan.study.federation.clip_norm)
            check_tensors(tensors, self.template, VALUE_LIMIT)
            by_size = self._plan.study.federation.weighting == "size"
            windows = sum(update.report.windows) + self.pretrains * update.report.unlabelled_windows
            size = min(max(windows, 1), WEIGHT_LIMIT)
            self._strategy.add(tensors, size if by_size else 1)
            self.contributors.add(site)
        self.reports[site] = update.report

    def close(self) -> Checkpoint:
        study, weights, averages = self._plan.study, dict(self._after.weights), self._averages
        memory = {n: value for n, value in self._after.memory.items() if n not in averages}
        members = self._after.members | self.reports
        if self.number == 0:
            sent = [self._sums[site] for site in sorted(self._sums)]
            averages = {
                name: np.concatenate([each[name] for each in sent if name in each])
                for name in self._averages_template(0)
            }
            if not study.start_from:  # an earlier model's weights fit only its own scaling
                weights |= scaling_from([{n: each[n] for n in self.template} for each in sent])
        elif self.splits:
            weights |= self.middle
        elif self.trains:
            changes, memory = self._strategy.step(memory, len(self.contributors) / len(members))
            weights |= {n: np.asarray(weights[n] + c, np.float32) for n, c in changes.items()}
            if self.number == study.pretraining.rounds:  # momentum must not cross into another loss
                memory = self._strategy.first_memory(trained_part(weights))
        return Checkpoint(self.number, weights, memory | averages, members)

    def _is_able(self, report: Report) -> bool:
        return self.pretrains or any(report.windows)

    def _averages_template(self, count: int) -> Tensors:
        study = self._plan.study
        shapes = self._plan.shapes(len(study.signal.channels)) if study.adaptation.targets else {}
        empty: Tensors = {n: np.zeros((count, *shape), np.float32) for n, shape in shapes.items()}
        return with_prefix(AVERAGES, empty)

    def _check_sums(self, site: str, tensors: Tensors) -> None:
        template = self.template
        if self._plan.study.adaptation.is_target(site):
            sent = {n: value for n, value in tensors.items() if n.startswith(AVERAGES)}
            count = max((len(np.atleast_1d(value)) for value in sent.values()), default=1)
            template = template | self._averages_template(min(max(count, 1), MOST_AVERAGES))
            # NaN is the mask, in averages as in windows.
            tensors = tensors | {n: np.where(np.isnan(v), 0, v) for n, v in sent.items()}
        check_tensors(tensors, template, _LARGEST_SUM)


def check_tensors(tensors: Tensors, template: Tensors, limit: float) -> None:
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
