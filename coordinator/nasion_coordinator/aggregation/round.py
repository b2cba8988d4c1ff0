"""What a round does with updates. It knows nothing of transport, clocks or disks.

Round 0 agrees on feature scaling, and rounds 1 to `study.rounds` train: first those of
pretraining, if any. If any site holds subjects out, one more round scores the last model.
"""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass

import numpy as np

from nasion_coordinator.aggregation.strategies import STRATEGIES
from nasion_models.scaling import blank_sums, moments_of, scaling_from, trained_part
from nasion_protos.base.arrays import Ints, Tensors
from nasion_protos.study.plan import Plan
from nasion_protos.study.protections import FEWEST_SITES, MOST_SITES
from nasion_protos.wire.fixed_point import VALUE_LIMIT, WEIGHT_LIMIT, WIDE_LIMIT, to_fixed
from nasion_protos.wire.masks import flattened, unflattened
from nasion_protos.wire.quantising import expanded
from nasion_protos.wire.tensors import with_prefix
from nasion_protos.wire.updates import (
    AVERAGES,
    CONTROL,
    MOST_AVERAGES,
    RefusedUpdate,
    Report,
    Update,
    check_tensors,
    seeded,
    weight_of,
)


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
        self._moments = moments_of(blank_sums(plan.columns))
        self._sent_averages: dict[str, Tensors] = {}
        self.is_secure = bool(plan.study.privacy.secure_aggregation) and (
            self.trains or self.number == 0
        )

        members = sorted(after.members)
        able = [name for name in members if self.is_able(after.members[name])]
        count = max(1, math.ceil(federation.fraction * len(able) - 1e-9)) if self.trains else 0
        order = seeded(plan.study.seed, "sites", self.number).permutation(len(able))
        drawn = [able[index] for index in order]
        sampled = self.trains and (federation.fraction < 1 or len(able) < len(members))
        self.quorum = min(federation.min_sites, count) if sampled else federation.min_sites
        """How many contributors it takes to close a round that sums or trains."""
        if self.is_secure:
            self.quorum = max(self.quorum, FEWEST_SITES)
            count = min(max(count, FEWEST_SITES), MOST_SITES)
            drawn += (name for name in members if name not in able)  # they add zeros
        self.trainers = frozenset(drawn[:count])
        self.scorers = frozenset(name for name in members if after.members[name].held_out_subjects)

        control = {n: value for n, value in after.memory.items() if n.startswith(CONTROL)}
        self._averages = {n: value for n, value in after.memory.items() if n.startswith(AVERAGES)}
        self.broadcast = after.weights | control | self._averages
        """What sites start from."""
        self.template = trained_part(after.weights) | control
        """An update has these names, shapes and types."""
        if self.splits:
            self.template = {}
        elif self.number == 0:
            self.template = blank_sums(plan.columns)

    def missing_targets(self, heard: Set[str]) -> list[str]:
        """The target sites, beyond these, whose averages the round needs."""
        targets = self._plan.study.adaptation.targets if self.number == 0 else ()
        return [site for site in targets if site.casefold() not in map(str.casefold, heard)]

    def largest_update(self) -> Tensors:
        """The template, and as many averages as a target site may add."""
        return self.template | (self._averages_template(MOST_AVERAGES) if self.number == 0 else {})

    def is_able(self, report: Report) -> bool:
        return self.pretrains or any(report.windows) or not report.windows

    def check_report(self, report: Report) -> None:
        study = self._plan.study
        if len(report.windows) != (0 if study.privacy.epsilon else len(study.classes)):
            raise RefusedUpdate("its counts are not one per class")
        if report.alarms and not study.has_alarm_budget:
            raise RefusedUpdate("it counts alarms, which this study does not ask for")

    def add(self, site: str, update: Update, staleness: int = 0) -> None:
        """Count a site's update, once. One that is refused changes nothing.

        `staleness` is how many rounds ago it was asked for.
        """
        if site in self.contributors:
            return
        self.check_report(update.report)
        if self.number == 0:
            sums = {n: value for n, value in update.tensors.items() if not n.startswith(AVERAGES)}
            check_tensors(sums, self.template, WIDE_LIMIT)
            self.add_averages(site, {n: v for n, v in update.tensors.items() if n not in sums})
            self._moments = {n: self._moments[n] + each for n, each in moments_of(sums).items()}
            self.contributors.add(site)
        elif self.splits:
            check_tensors(update.tensors, {}, 0)
            self.contributors.add(site)
        elif self.trains and (
            update.tensors or (site in self.trainers and self.is_able(update.report))
        ):
            tensors, study = update.tensors, self._plan.study
            if study.federation.bits == 8:
                tensors = expanded(tensors)
            if largest_norm := study.federation.clip_norm:
                check_tensors(tensors, self.template, math.inf)
                tensors = _clipped(tensors, largest_norm)
            check_tensors(tensors, self.template, VALUE_LIMIT)
            if staleness:  # as in FedBuff (Nguyen et al., 2022)
                tensors = {n: value / math.sqrt(1 + staleness) for n, value in tensors.items()}
            self._strategy.add(tensors, weight_of(study, self.number, update.report))
            self.contributors.add(site)
        self.reports[site] = update.report

    def add_averages(self, site: str, sent: Tensors) -> None:
        """A target's, in round 0. No other site may send any."""
        template = {}
        if self.number == 0 and self._plan.study.adaptation.is_target(site):
            count = max((len(np.atleast_1d(value)) for value in sent.values()), default=1)
            template = self._averages_template(min(max(count, 1), MOST_AVERAGES))
        # NaN is the mask, in averages as in windows.
        known: Tensors = {n: np.where(np.isnan(v), 0, v) for n, v in sent.items()}
        check_tensors(known, template, WIDE_LIMIT)
        self._sent_averages[site] = sent

    @property
    def sum_length(self) -> int:
        """How many numbers a site adds to a secure sum. In training, the last is its weight."""
        if self.number == 0:
            return len(flattened(self._moments))
        return sum(each.size for each in self.template.values()) + 1

    def add_sum(self, total: Ints, reports: Mapping[str, Report]) -> None:
        """In place of these sites' single updates. A wrong mask leaves it far out of range."""
        if self.number == 0:
            moments = unflattened(total, self._moments)
            if max(int(total.max()), -int(total.min())) > len(reports) * 2**42:
                raise RefusedUpdate("the sum is out of range")
            self._moments = moments
        else:
            weight, largest = int(total[-1]), int(to_fixed(np.array(VALUE_LIMIT)))
            extreme = max(int(total.max()), -int(total.min()))
            if not 0 < weight <= len(reports) * WEIGHT_LIMIT or extreme > weight * largest:
                raise RefusedUpdate("the sum is out of range")
            self._strategy.add_sum(unflattened(total[:-1], self.template), weight)
        self.contributors |= {s for s, r in reports.items() if not self.number or self.is_able(r)}
        self.reports |= reports

    def close(self) -> Checkpoint:
        """Without contributors, the weights stay as they were."""
        study, weights, averages = self._plan.study, dict(self._after.weights), self._averages
        memory = {n: value for n, value in self._after.memory.items() if n not in averages}
        members = self._after.members | self.reports
        if self.number == 0:
            sent = [self._sent_averages[site] for site in sorted(self._sent_averages)]
            averages = {
                name: np.concatenate([each[name] for each in sent if name in each])
                for name in self._averages_template(0)
            }
            if not study.start_from:  # an earlier model's weights fit only its own scaling
                weights |= scaling_from(self._moments)
        elif self.splits:
            weights |= self.middle
        elif self.contributors:
            changes, memory = self._strategy.step(memory, len(self.contributors) / len(members))
            weights |= {n: np.asarray(weights[n] + c, np.float32) for n, c in changes.items()}
            if self.number == study.pretraining.rounds:  # momentum must not cross into another loss
                memory = self._strategy.first_memory(trained_part(weights))
        return Checkpoint(self.number, weights, memory | averages, members)

    def _averages_template(self, count: int) -> Tensors:
        study = self._plan.study
        shapes = self._plan.shapes(len(study.signal.channels)) if study.adaptation.targets else {}
        empty: Tensors = {n: np.zeros((count, *shape), np.float32) for n, shape in shapes.items()}
        return with_prefix(AVERAGES, empty)


def _clipped(tensors: Tensors, largest_norm: float) -> Tensors:
    changes = {n: value for n, value in sorted(tensors.items()) if not n.startswith(CONTROL)}
    norm = math.sqrt(sum(np.square(value, dtype=np.float64).sum() for value in changes.values()))
    factor = largest_norm / max(norm, largest_norm)
    return tensors | {name: value * factor for name, value in changes.items()}
