"""What a site counts on its held-out subjects, for each of a fixed list of alarm rules."""

import math
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import Field, model_validator

from nasion_protos.study.schema import Events, Section, Study

LOG_ODDS_STEP = 0.25
THRESHOLDS = tuple(round(1 / (1 + math.exp(-LOG_ODDS_STEP * step)), 4) for step in range(30))
"""From 0.5 to 0.9993, evenly spaced in log odds."""
SMOOTHING_FACTORS = (1.0, 0.5, 2.0)
RULES = len(SMOOTHING_FACTORS) * len(THRESHOLDS)
_ROUNDS_COUNTED = 4

_Counts = Annotated[
    tuple[Annotated[int, Field(ge=0, lt=2**32)], ...], Field(min_length=RULES, max_length=RULES)
]
_Sums = Annotated[
    tuple[Annotated[float, Field(ge=0, le=1e15)], ...], Field(min_length=RULES, max_length=RULES)
]


def is_counted(study: Study, round: int) -> bool:
    """Whether sites count this round's alarms. That takes whole recordings, so few rounds are."""
    period = math.ceil(study.federation.rounds / _ROUNDS_COUNTED)
    return round > study.pretraining.rounds and (study.rounds - round) % period == 0


def candidate_rules(rule: Events) -> list[Events]:
    """Every threshold at the rule's own smoothing, then at half of it, then at twice."""
    return [
        rule.model_copy(
            update={
                "smoothing_s": min(factor * rule.smoothing_s, 600.0),
                "start_above": threshold,
                "end_below": min(rule.end_below, threshold),
                "expected_per_day": 0.0,
            }
        )
        for factor in SMOOTHING_FACTORS
        for threshold in THRESHOLDS
    ]


class AlarmCounts(Section):
    """Each tuple has one entry for each of the `candidate_rules`."""

    seconds: float = Field(gt=0, le=1e12)
    events: int = Field(ge=0, lt=2**32)
    caught: _Counts
    false_alarms: _Counts
    delays_s: _Sums
    """Summed over the events that were caught, as are their squares."""
    squared_delays: _Sums

    @model_validator(mode="after")
    def _catches_only_its_events(self) -> Self:
        if max(self.caught) > self.events:
            raise ValueError("more events are caught than there are")
        return self


def added_up(sites: Iterable[AlarmCounts]) -> AlarmCounts:
    sites = [*sites]
    per_rule = {
        name: tuple(map(sum, zip(*(getattr(each, name) for each in sites), strict=True)))
        for name in ("caught", "false_alarms", "delays_s", "squared_delays")
    }
    # Not validated again: each site's counts were, and their sum may pass the limits for one.
    return AlarmCounts.model_construct(
        None,
        seconds=math.fsum(each.seconds for each in sites),
        events=sum(each.events for each in sites),
        **per_rule,
    )
