"""The studies that a site has been offered, and which of them it has approved."""

import hashlib
import shutil
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pydantic import ValidationError

from nasion_edge.features.inputs import columns_of
from nasion_edge.site.state.folder import Site, read_notes
from nasion_edge.site.state.policy import objections
from nasion_models.checks import check_plan
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import write_whole
from nasion_protos.study.plan import Plan


@dataclass(frozen=True)
class Offered:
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
            check_plan(plan)
            if plan.columns == columns_of(plan.study):
                return plan
        except (ValidationError, InputError):
            pass
        raise InputError(
            f"Study {self.id} needs another version of Nasion. Install the coordinator's version."
        )

    @property
    def approved(self) -> bool:
        """Sharing averages of windows always takes a person's approval."""
        try:
            study = self.plan.study
        except InputError:
            return False
        repeats = f"*-{self.folder.name.partition('-')[2]}"
        which = repeats if study.federation.repeat_hours else self.folder.name
        if any(f.read_text() == study.digest for f in self.folder.parent.glob(f"{which}/approved")):
            return True
        return self.site.auto_approve and not study.adaptation.is_target(self.site.name)

    @property
    def objections(self) -> list[str]:
        return objections(self.site.policy, self.plan, self.site.name)

    def approve(self) -> None:
        write_whole(self.folder / "approved", self.plan.study.digest)


def remember_offer(site: Site, number: int, plan_json: str) -> Offered:
    digest = hashlib.sha256(plan_json.encode()).hexdigest()[:32]
    folder = site.path / "studies" / f"{number}-{digest}"
    if not (folder / "plan.json").exists():
        write_whole(folder / "plan.json", plan_json)
    return Offered(site, folder)


def last_offers(site: Site) -> list[tuple[Offered, str]]:
    """The studies that the coordinator last listed, each with its state."""
    listed = read_notes(site.status_path).get("studies", {})
    return [(Offered(site, site.path / "studies" / name), state) for name, state in listed.items()]


def forget_offers(site: Site, listed: Collection[str]) -> None:
    """Those that were never approved or begun, so that a coordinator cannot fill the disk."""
    for folder in site.path.glob("studies/*/"):
        if folder.name not in listed and [file.name for file in folder.iterdir()] == ["plan.json"]:
            shutil.rmtree(folder)
