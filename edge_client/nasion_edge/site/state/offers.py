"""The studies that a site has been offered, and which of them it has approved."""

import hashlib
import secrets
import shutil
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from pydantic import ValidationError

from nasion_edge.features.inputs import columns_of
from nasion_edge.site.state.approvals import (
    DECISION,
    Decision,
    decision_in,
    drop_first_versions_approval,
)
from nasion_edge.site.state.folder import Site, read_notes
from nasion_edge.site.state.policy import Declined, objections, plugin_objections
from nasion_models.checks import check_plan
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import write_whole
from nasion_protos.study.plan import Plan
from nasion_protos.trust.audit_log import AuditLog, acting_user


@dataclass(frozen=True)
class OfferedStudy:
    """A study's folder is named after its content, so an approval covers nothing else."""

    site: Site
    folder: Path

    @property
    def id(self) -> int:
        return int(self.folder.name.partition("-")[0])

    @cached_property
    def plan(self) -> Plan:
        try:
            plan = Plan.model_validate_json((self.folder / "plan.json").read_bytes())
            if plugin_objections(self.site.policy, plan):
                return plan  # to be declined; checking it further would run that package's code
            check_plan(plan)
            if plan.columns == columns_of(plan.study):
                return plan
        except (ValidationError, InputError):
            pass
        raise InputError(
            f"Study {self.id} needs another version of Nasion. Install the coordinator's version."
        )

    @property
    def alike(self) -> list[Path]:
        """The folders of all offers of this very study, such as its repeats, oldest first."""
        found = self.folder.parent.glob(f"*-{self.folder.name.partition('-')[2]}")
        return sorted(found, key=lambda folder: OfferedStudy(self.site, folder).id)

    @property
    def decision(self) -> Decision | None:
        """An approval covers repeats. Its undoing also covers the same study, submitted anew."""
        study = self.plan.study
        applying = [
            each
            for folder in self.alike
            if (each := decision_in(folder))
            and each.digest == study.digest
            and (folder == self.folder or study.federation.repeat_hours or not each.approves)
        ]
        return max(applying, key=lambda each: each.number, default=None)

    @property
    def approved(self) -> bool:
        """A person's decision outranks auto_approve, which never covers averages of windows."""
        try:
            study, decision = self.plan.study, self.decision
        except InputError:
            return False
        if decision:
            return decision.holds
        return self.site.auto_approve and not study.adaptation.is_target(self.site.name)

    @property
    def objections(self) -> list[str]:
        return objections(self.site.policy, self.plan, self.site.name)

    def require_not_ended(self) -> None:
        if (decision := self.decision) and not decision.holds:
            how = "has expired" if decision.approves else "was undone"
            raise Declined(
                f"The approval of study {self.id} {how}, so this site takes no further part. To go "
                f"on, run: nasion site approve {self.site.path} {self.id}"
            )

    def approve(self, *, by: str | None = None, until: datetime | None = None) -> None:
        self._decide("approval", approves=True, by=by, until=until)

    def undo_approval(self, *, by: str | None = None) -> None:
        self._decide("approval undone", approves=False, by=by, until=None)

    def secret(self) -> str:
        """For the random draws that the coordinator must not be able to repeat."""
        if not (file := self.folder / "secret").exists():
            write_whole(file, secrets.token_hex(32), private=True)
        return file.read_text()

    def _decide(self, kind: str, *, approves: bool, by: str | None, until: datetime | None) -> None:
        study, earlier = self.plan.study, filter(None, map(decision_in, self.alike))
        decision = Decision(
            number=1 + max((each.number for each in earlier), default=0),
            digest=study.digest,
            approves=approves,
            user=acting_user(),
            by=by,
            time=datetime.now(UTC).replace(microsecond=0),
            until=until,
        )
        said = decision.model_dump(mode="json", include={"digest", "user", "by", "until"})
        entry = {"kind": kind, "study": self.id, "name": study.name, **said}
        AuditLog(self.site.audit_path).add(entry, durable=True)
        write_whole(self.folder / DECISION, decision.model_dump_json())
        for folder in self.alike if study.federation.repeat_hours else [self.folder]:
            drop_first_versions_approval(folder)


def remember_offer(site: Site, number: int, plan_json: str) -> OfferedStudy:
    digest = hashlib.sha256(plan_json.encode()).hexdigest()[:32]
    folder = site.path / "studies" / f"{number}-{digest}"
    if not (folder / "plan.json").exists():
        write_whole(folder / "plan.json", plan_json)
    return OfferedStudy(site, folder)


def last_offers(site: Site) -> list[tuple[OfferedStudy, str]]:
    """The studies that the coordinator last listed, each with its state."""
    listed = read_notes(site.status_path).get("studies", {})
    return [
        (OfferedStudy(site, site.path / "studies" / name), state) for name, state in listed.items()
    ]


def forget_offers(site: Site, listed: Collection[str]) -> None:
    """Those that were never approved or begun, so that a coordinator cannot fill the disk."""
    for folder in site.path.glob("studies/*/"):
        if folder.name not in listed and [file.name for file in folder.iterdir()] == ["plan.json"]:
            shutil.rmtree(folder)
