"""A site's part in one approved study: its data, and what it keeps between rounds."""

import json
import logging
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, cast

from nasion_edge.recordings.archive.folder import Archive, scan_folder
from nasion_edge.site.privacy.budget import Budget
from nasion_edge.site.privacy.consent import consenting
from nasion_edge.site.privacy.differencing import SentFigures
from nasion_edge.site.privacy.small_groups import is_large_enough, require_enough_subjects
from nasion_edge.site.privacy.subject_history import log_use
from nasion_edge.site.state.folder import read_notes
from nasion_edge.site.state.offers import OfferedStudy
from nasion_edge.site.state.policy import decline_if, too_many_windows
from nasion_edge.training.dataset import (
    LabelledRecording,
    class_counts,
    gives_no_labels,
    load_dataset,
    require_fit,
)
from nasion_edge.training.progress import logged_progress
from nasion_edge.training.selection import choose_holdout
from nasion_models.sandwich import shared_part
from nasion_models.scaling import trained_part
from nasion_protos.base.arrays import Tensors
from nasion_protos.base.files import write_whole
from nasion_protos.wire.quantising import for_sending
from nasion_protos.wire.tensors import (
    TransferError,
    decode_tensors,
    encode_tensors,
    under_prefix,
    with_prefix,
)
from nasion_protos.wire.updates import AVERAGES, CONTROL, RefusedUpdate, Update, check_tensors

if TYPE_CHECKING:
    from nasion_edge.training.sandwich_trainer import SandwichTrainer
    from nasion_edge.training.trainer import Trainer
    from nasion_models.sandwich.steps import SiteSteps

log = logging.getLogger(__name__)


class Participation:
    def __init__(self, offered: OfferedStudy) -> None:
        self.offered = offered
        self._trainer: Trainer | None = None
        self.undelivered: tuple[int, Update] | None = None
        """In buffered rounds: a round's update that the link has not let through yet."""
        self._montage: tuple[str, ...] = ()
        self._loaded: object = None
        self._warned: set[str] = set()
        self._budget = Budget(offered)
        self._figures: SentFigures | None = None
        self._roles: dict[str, set[str]] = {}
        self._logged_use: object = None

    def trainer(self) -> "Trainer":
        """For the data folder as it is now."""
        site = self.offered.site
        archive = consenting(scan_folder(site.data, site.options, cache=site.cache_path), site)
        if self._trainer is None or archive.state != self._loaded:
            self._trainer = None
            self._trainer = self._load(archive)
            self._loaded = archive.state
        if (use := (self._roles, self.offered.decision)) != self._logged_use:
            log_use(self.offered, self._roles)
            self._logged_use = use
        return self._trainer

    def sums(self) -> Update:
        if self.offered.plan.study.sandwich:
            self._own_model({}, {}, round=0, sites=0)  # the slow export, while no step waits for it
        update = self.trainer().sums()
        return self._figures.to_send(update, has_sums=True) if self._figures else update

    def work(
        self,
        round: int,
        broadcast: Tensors,
        *,
        trains: bool,
        stream: Callable[["SiteSteps"], None] | None = None,
    ) -> Update:
        """Asked for the same round again, as after a crash, it starts from the same state.

        `stream` takes the steps of split learning with the coordinator.
        """
        study, stored = self.offered.plan.study, self._memories()
        previous = max((number for number in stored if number < round), default=None)
        memory = before = self._memory_after(round - 1)
        self._check_fit(broadcast)
        if study.privacy.epsilon and trains:

            def train() -> Tensors:
                return self.trainer().work(round, broadcast, memory, trains=True)[0].tensors

            update = self._budget.paid_update(round, broadcast, train)
            memory = {n: value for n, value in update.tensors.items() if n.startswith(CONTROL)}
        elif study.splits and trains and stream:
            trainer = self._sandwich_trainer()
            stream(steps := trainer.begin(round, broadcast, memory))
            update, memory = trainer.finish(round, broadcast, memory, steps)
        else:
            update, memory = self.trainer().work(round, broadcast, memory, trains=trains)
        update = self._figures.to_send(update) if self._figures else update
        update, residuals = for_sending(study, update, before)
        if memory or residuals:
            self._remember(round, memory | residuals)
        if not study.sandwich:  # whose best round is known only at the end
            for number in stored.keys() - {previous, round}:
                stored[number].unlink()
        return replace(update, report=update.report.model_copy(update={"montage": self._montage}))

    def assemble(self, middle: Tensors, *, round: int, sites: int, final: bool) -> bytes | None:
        """A sandwich's model for this site. One that took no part fits its layers to the last."""
        trainer, memory = self._sandwich_trainer(), self._memory_after(round)
        if not trainer.has_trained(memory):
            if not final:
                return None
            log.info("%s: fitting this site's layers to the middle.", self.offered.plan.study.name)
            self._remember(round, memory := trainer.fit_to(middle))
        return self._own_model(middle, memory, round=round, sites=sites)

    def _own_model(self, middle: Tensors, memory: Tensors, *, round: int, sites: int) -> bytes:
        from nasion_models.onnx_files.export import export_graph
        from nasion_models.onnx_files.model_file import model_file
        from nasion_models.sandwich.assembly import own_model

        trainer = self._sandwich_trainer()
        plan, weights = own_model(self.offered.plan, trainer.layout, trainer.whole(middle, memory))
        graph = self.offered.folder / f"graph-{len(plan.study.classes)}-classes.onnx"
        if not graph.exists():
            write_whole(graph, export_graph(plan, weights))
        return model_file(graph.read_bytes(), plan, weights, round=round, sites=sites)

    def _load(self, archive: Archive) -> "Trainer":
        site, study = self.offered.site, self.offered.plan.study
        progress = logged_progress(study.name)
        dataset = load_dataset(
            archive, study, site.cache_path, progress, cores=site.cores, limit_gb=site.cache_gb
        )
        for warning in dataset.warnings:
            if warning not in self._warned:
                log.warning("%s", warning)
        self._warned.update(dataset.warnings)
        require_fit(dataset.recordings, study, site.name, site.data)
        held_out = self._held_out(dataset.recordings)
        training = [each for each in dataset.recordings if each.subject not in held_out]
        require_fit(training, study, site.name, site.data)

        # Imported late, since it loads torch.
        from nasion_edge.training.trainer import subjects_giving

        has_labels = not gives_no_labels(training, study, site.name)
        teaching = subjects_giving(training, labelled=has_labels)
        require_enough_subjects(self.offered, archive, teaching)
        scored = subjects_giving(dataset.recordings, labelled=True) & held_out
        scoring = [each for each in dataset.recordings if each.subject in scored]
        may_score = is_large_enough(site.policy, archive, scored)
        if not study.privacy.epsilon:
            self._figures = SentFigures(site, self.offered.plan, training, scoring)
            may_score = may_score and self._figures.may_score()

        trainer = self._new_trainer(dataset.recordings if may_score else training, held_out)
        if site.policy.share_montage and not study.privacy.epsilon:
            self._montage = Counter(r.features.layout for r in training).most_common()[0][0]
        learnt_from = {each.subject for each in training} if study.pretraining.rounds else teaching
        self._roles = {"trained on": learnt_from, "held out": scored}
        log.info("%s: recordings in use: %d.", study.name, len(dataset.recordings))
        counts = zip(study.classes, class_counts(training, study), strict=True)
        log.info(
            "%s: windows to train on: %s.", study.name, ", ".join(f"{n} {c}" for c, n in counts)
        )
        return trainer

    def _held_out(self, recordings: Sequence[LabelledRecording]) -> frozenset[str]:
        """Chosen once, also for repeats: a subject who was trained on must never be scored."""
        offered, study = self.offered, self.offered.plan.study
        if not (file := offered.folder / "held-out.json").exists():
            before = read_notes(self._earlier_runs[-1] / file.name) if self._earlier_runs else {}
            chosen = {*before.get("subjects", ())} & {each.subject for each in recordings}
            chosen = chosen or {*choose_holdout(recordings, study, offered.site.name)}
            write_whole(file, json.dumps({"subjects": sorted(chosen)}), private=True)
        return frozenset(read_notes(file)["subjects"])

    @cached_property
    def _earlier_runs(self) -> list[Path]:
        """The folders of those in which this site took part, if the study repeats."""
        offered = self.offered
        if not offered.plan.study.federation.repeat_hours:
            return []
        earlier = takewhile(lambda folder: folder != offered.folder, offered.alike)
        return [folder for folder in earlier if (folder / "held-out.json").exists()]

    def _secret(self) -> str | None:
        """Where the study's seed would let the coordinator undo what is sent, or compare runs."""
        study = self.offered.plan.study
        is_exposed = study.splits or study.adaptation.is_target(self.offered.site.name)
        is_comparable = self._earlier_runs or (self._figures and self._figures.hides_a_change)
        return self.offered.secret() if is_exposed or is_comparable else None

    def _new_trainer(
        self, recordings: Sequence[LabelledRecording], held_out: frozenset[str]
    ) -> "Trainer":
        # These load torch.
        from nasion_edge.training.dp_trainer import PrivateTrainer
        from nasion_edge.training.sandwich_trainer import SandwichTrainer, site_layout
        from nasion_edge.training.trainer import Trainer

        plan, site = self.offered.plan, self.offered.site.name
        if plan.study.privacy.epsilon:
            private = PrivateTrainer(plan, site, recordings)
            cost = too_many_windows(self.offered.site.policy, private.windows_per_round())
            decline_if(cost, self.offered.id)
            return private
        if not plan.study.sandwich:
            return Trainer(plan, site, recordings, held_out, secret=self._secret())
        file = self.offered.folder / "channels.json"
        if not file.exists():
            write_whole(file, json.dumps({"channels": site_layout(recordings)}))
        layout = tuple(read_notes(file)["channels"])
        return SandwichTrainer(
            plan, site, recordings, held_out, layout=layout, secret=self._secret()
        )

    @cached_property
    def _template(self) -> Tensors:
        from nasion_models.classifier import build_classifier, weights_of

        study = self.offered.plan.study
        weights = shared_part(study, weights_of(build_classifier(self.offered.plan)))
        scaffold = study.federation.strategy == "scaffold"
        return weights | (with_prefix(CONTROL, trained_part(weights)) if scaffold else {})

    def _check_fit(self, broadcast: Tensors) -> None:
        plan = self.offered.plan
        weights = {n: value for n, value in broadcast.items() if not n.startswith(AVERAGES)}
        averages = under_prefix(AVERAGES, broadcast)
        shapes = plan.shapes(len(plan.study.signal.channels))
        expected = shapes if plan.study.adaptation.targets else {}
        try:
            check_tensors(weights, self._template, math.inf)
            if {name: each.shape[1:] for name, each in averages.items()} != expected:
                raise RefusedUpdate("its averages are not of the study's features")
        except RefusedUpdate as error:
            raise TransferError(f"its weights do not fit the study: {error}") from None

    def _sandwich_trainer(self) -> "SandwichTrainer":
        return cast("SandwichTrainer", self.trainer())

    def _memories(self) -> dict[int, Path]:
        return {int(path.suffix[1:]): path for path in self.offered.folder.glob("memory.*")}

    def _memory_after(self, round: int) -> Tensors:
        stored = self._memories()
        latest = max((number for number in stored if number <= round), default=None)
        return {} if latest is None else decode_tensors(stored[latest].read_bytes())

    def _remember(self, round: int, memory: Tensors) -> None:
        write_whole(self.offered.folder / f"memory.{round}", encode_tensors(memory), private=True)
