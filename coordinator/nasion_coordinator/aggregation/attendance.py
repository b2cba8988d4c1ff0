"""Who is asked for what in a round, and when the round stops waiting."""

from collections.abc import Mapping, Set

from nasion_coordinator.aggregation.round import Round
from nasion_protos.study.schema import Federation
from nasion_protos.v1 import federation_pb2 as wire

Activities = Mapping[str, "wire.Activity.ValueType"]
"""What each online site last said that it is doing for this study."""


class Attendance:
    """Time is passed in, so that a test can use a fake clock."""

    def __init__(
        self,
        federation: Federation,
        current: Round,
        members: Set[str],
        lapsed: Set[str],
        now: float,
    ) -> None:
        """`lapsed` sites missed their last round, and are waited for only while they work."""
        self.refused: dict[str, str] = {}
        self.ready: set[str] = set()
        """In a secure round: the sites that have their update, and wait to add it."""
        self._federation = federation
        self._round = current
        self._members = members
        self._lapsed = lapsed
        self._opened_at = now
        self._quorum_at: float | None = None

    def action_for(self, site: str, now: float) -> "wire.Action.ValueType":
        current = self._round
        if site in current.contributors or site in self.refused:
            return wire.ACTION_NONE
        if current.number == 0:
            return wire.ACTION_SUM
        # Newcomers train at once, and the unchosen stand in for chosen sites that stay away.
        stands_in = site not in self._members or self.is_overdue(now)
        lacks_labels = site in current.reports and not current.is_able(current.reports[site])
        if current.trains and (site in current.trainers or stands_in) and not lacks_labels:
            return wire.ACTION_TRAIN
        scores = site in current.scorers and site not in current.reports
        return wire.ACTION_SCORE if scores else wire.ACTION_NONE

    def awaited(self, known: Set[str], activities: Activities) -> set[str]:
        """`known` sites are enrolled or hold an invitation."""
        current = self._round
        asked = known if current.number == 0 else known & (current.trainers | current.scorers)
        return {
            site
            for site in asked
            if site not in current.reports
            and site not in self.ready
            and site not in self.refused
            and activities.get(site) not in (wire.ACTIVITY_UNABLE, wire.ACTIVITY_DECLINED)
            and (site not in self._lapsed or activities.get(site) == wire.ACTIVITY_WORKING)
        }

    def needed(self, known: Set[str], activities: Activities) -> set[str]:
        """Those that are awaited; and below the quorum, all that could still make it up."""
        awaited = self.awaited(known, activities) | {*self.missing_targets()}
        answered = {*self._round.reports, *self.ready, *self.refused}
        is_short = len(awaited) < self.missing_for_quorum()
        return awaited | (known - answered if is_short else set())

    def waited_s(self, now: float) -> float:
        return now - self._opened_at

    def missing_for_quorum(self) -> int:
        current = self._round
        needs_quorum = current.number == 0 or current.trains
        present = len(current.contributors | self.ready)
        return max(0, current.quorum - present) if needs_quorum else 0

    def missing_targets(self) -> list[str]:
        return self._round.missing_targets(self._round.contributors | self.ready)

    def is_due(self, known: Set[str], activities: Activities, now: float) -> bool:
        if self.missing_for_quorum() or self.missing_targets():
            return False
        awaited = self.awaited(known, activities)
        if self._round.number > 0:
            return not awaited or self.is_overdue(now)
        # Approval may take days, so the first round's clock starts with its quorum.
        if self._quorum_at is None:
            self._quorum_at = now
        working = any(activities.get(site) == wire.ACTIVITY_WORKING for site in awaited)
        patience_s = self._federation.deadline_s if working else self._federation.gather_s
        return not awaited or now - self._quorum_at >= patience_s

    def lapsed_afterwards(self) -> set[str]:
        asked = self._round.trainers | self._round.scorers
        return {*self._lapsed, *asked} - {*self._round.reports, *self.ready, *self.refused}

    def is_overdue(self, now: float) -> bool:
        return now - self._opened_at >= self._federation.deadline_s
