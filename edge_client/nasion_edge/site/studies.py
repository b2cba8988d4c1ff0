"""The studies that a site has been offered, and which of them it has approved."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pydantic import ValidationError

from nasion_edge.features.inputs import columns_of
from nasion_edge.site.folder import Site, read_notes
from nasion_models.checks import check_plan
from nasion_protos.errors import InputError
from nasion_protos.files import write_whole
from nasion_protos.plan import Plan
from nasion_protos.study import Span, Study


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
        if (self.folder / "approved").exists():
            return True
        try:
            return self.site.auto_approve and not self.plan.study.adaptation.is_target(
                self.site.name
            )
        except InputError:
            return False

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


def describe(offered: Offered) -> str:
    """What a site agrees to, in plain words."""
    study = offered.plan.study
    signal, federation, adaptation = study.signal, study.federation, study.adaptation
    lines = [
        f"Study {offered.id}, {study.name}: the method {study.method}, {study.rounds} rounds.",
        f"It reads {signal.window_s:g} s windows at {signal.band_hz[0]:g}-{signal.band_hz[1]:g} Hz"
        " from every recording in the data folder, in these classes:",
        *(f"- {name}: {_meaning(meaning)}" for name, meaning in study.labels.items()),
        "What leaves this site, readable by the coordinator:",
        "- once, each feature's count, sum and sum of squares over all windows",
        *_what_training_sends(study),
        "- each round, the numbers of subjects and of windows per class, the training loss, and"
        " scores on held-out subjects",
    ]
    if federation.strategy == "scaffold":
        lines.append("- each round, the mean gradient of the training loss")
    if study.pretraining.rounds:
        lines.append(
            f"- the number of unlabelled windows: the first {study.pretraining.rounds} rounds "
            "learn from all EEG, labelled or not"
        )
    if adaptation.is_target(offered.site.name):
        lines.append(
            f"- once, because this site is a target: averages of the features of "
            f"{adaptation.averaged} windows each, up to {100 * adaptation.share:g} per 100 "
            "windows. They go to the other sites too. They are patient data, with no formal "
            "protection, and --auto-approve does not cover them. This site's labels are not used."
        )
    lines.append(
        "No recording, file name or subject name leaves. What does can still reveal "
        "something of the data behind it."
    )
    return "\n".join(lines)


def _what_training_sends(study: Study) -> list[str]:
    sandwich = study.sandwich
    if sandwich is None:
        return ["- each round, the change that training made to the model's weights"]
    private = sandwich.heads == "private"
    kept = f"This site's first layers{' and its head' if private else ''} stay here."
    if not study.splits:
        shared = "middle" if private else "middle and head"
        return [
            f"- each round, the change that training made to the weights of the shared "
            f"{shared}. No activations or labels. {kept}"
        ]
    labels = (
        "- at every step, the labels of those windows"
        if sandwich.alignment == "mmd"
        else "  No label is sent, but the coordinator can infer labels from these gradients."
    )
    return [
        f"- at every step, up to {study.training.steps} a round, the activations of "
        f"{study.training.batch_size} single windows, and which of them are one person's. They are "
        f"derived patient data, and may allow the EEG to be partly rebuilt. {kept}",
        "- at every step, the gradient of each of those windows' loss"
        + ("" if private else ". The coordinator runs the head, so it sees the predictions."),
        labels,
    ]


def _meaning(meaning: tuple[str, ...] | Span) -> str:
    if isinstance(meaning, Span):
        side = "before" if meaning.before else "after"
        texts = _meaning(meaning.before + meaning.after)
        return f"{meaning.from_s:g}-{meaning.to_s:g} s {side} {texts}"
    return "events named " + ", ".join(map(repr, meaning)) if meaning else "all unlabelled time"
