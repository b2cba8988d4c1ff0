"""A study in progress whose rounds wait for nobody: FedBuff (Nguyen et al., 2022).

A round closes with the first `min_sites` updates, whichever round they were made for. Each is
stored as it comes, since its site may be gone for days.
"""

from collections.abc import Set
from dataclasses import replace

from nasion_coordinator.aggregation.attendance import Activities
from nasion_coordinator.aggregation.round import Checkpoint
from nasion_coordinator.runs.plain_run import PlainRun
from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.store import StudyRecord
from nasion_protos.wire.updates import Update


class BufferedRun(PlainRun):
    def __init__(
        self, folder: Folder, record: StudyRecord, graph: bytes, checkpoint: Checkpoint, now: float
    ) -> None:
        super().__init__(folder, record, graph, checkpoint, now)
        self._latest: dict[str, int] = {}
        for site, made_for, update in folder.store.buffered(self.id):
            self._latest[site] = made_for
            if update:
                self.round.add(site, update, self.round.number - made_for)

    def takes(self, site: str, round: int) -> bool:
        current, study = self.round, self.plan.study
        first_of_phase = 1 if current.pretrains else study.pretraining.rounds + 1
        oldest = max(
            first_of_phase,
            current.number - study.federation.max_staleness,
            self._latest.get(site, -1) + 1,  # so that none counts twice
        )
        return round == current.number or (current.trains and oldest <= round < current.number)

    def receive(self, site: str, round: int, update: Update) -> None:
        if site in self.round.contributors:
            return
        if staleness := self.round.number - round:  # its scores are of an earlier model
            unscored = update.report.model_copy(update={"federated": None, "alone": None})
            update = replace(update, report=unscored)
        self.round.add(site, update, staleness)
        if site in self.round.contributors:
            self._latest[site] = round
            self._folder.store.buffer(self.id, site, round, update)

    def _is_due(self, known: Set[str], activities: Activities, now: float) -> bool:
        if self.round.trains:
            return not self.attendance.missing_for_quorum()
        return super()._is_due(known, activities, now)
