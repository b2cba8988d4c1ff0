"""A site's part in one approved study: its data, and what it keeps between rounds."""

import json
import logging
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

from nasion_edge.recordings.archive.folder import Archive, scan_folder
from nasion_edge.recordings.archive.reopening import options_within
from nasion_edge.site.privacy.budget import paid_update
from nasion_edge.site.privacy.consent import consenting
from nasion_edge.site.state.folder import read_notes
from nasion_edge.site.state.offers import Offered
from nasion_edge.site.state.policy import decline_if, too_many_windows
from nasion_edge.training.dataset import Labelled, load_dataset, require_fit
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
    def __init__(self, offered: Offered) -> None:
        self.offered = offered
        self._trainer: Trainer | None = None
        self.undelivered: tuple[int, Update] | None = None
        """In buffered rounds: a round's update that the link has not let through yet."""
        self._montage: tuple[str, ...] = ()
        self._loaded: object = None
        self._warned: set[str] = set()

    def trainer(self) -> "Trainer":
        """For the data folder as it is now."""
        site, plan = self.offered.site, self.offered.plan
        archive = consenting(scan_folder(site.data, site.options), site)
        contents = _contents(archive)
        if self._trainer is None or contents != self._loaded:
            self._trainer = None
            dataset = load_dataset(archive, plan.study, site.cache_path)
            for warning in dataset.warnings:
                if warning not in self._warned:
                    log.warning("%s", warning)
            self._warned.update(dataset.warnings)
            require_fit(dataset.recordings, plan.study, site.name, site.data)

            # Chosen once: a subject who has been trained on must never come to be scored.
            file = self.offered.folder / "held-out.json"
            if not file.exists():
                chosen = sorted(choose_holdout(dataset.recordings, plan.study, site.name))
                write_whole(file, json.dumps({"subjects": chosen}), private=True)
            held_out = frozenset(read_notes(file)["subjects"])
            training = [each for each in dataset.recordings if each.subject not in held_out]
            require_fit(training, plan.study, site.name, site.data)
            fewest = site.policy.min_subjects
            if (count := len({each.subject for each in training})) < fewest:
                decline_if([f"only {count} subjects would train (min_subjects)"], self.offered.id)
            scored = len(held_out & {each.subject for each in dataset.recordings})
            recordings = dataset.recordings if scored >= fewest else training

            self._trainer = self._new_trainer(recordings, held_out)
            if site.policy.share_montage and not plan.study.privacy.epsilon:
                self._montage = Counter(r.features.layout for r in training).most_common()[0][0]
            self._loaded = contents
            log.info("%s: recordings in use: %d.", plan.study.name, len(dataset.recordings))
        return self._trainer

    def sums(self) -> Update:
        if self.offered.plan.study.sandwich:
            self._own_model({}, {}, round=0, sites=0)  # the slow export, while no step waits for it
        return self.trainer().sums()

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

            update = paid_update(self.offered, round, broadcast, train)
            memory = {n: value for n, value in update.tensors.items() if n.startswith(CONTROL)}
        elif study.splits and trains and stream:
            trainer = self._sandwich_trainer()
            stream(steps := trainer.begin(round, broadcast, memory))
            update, memory = trainer.finish(round, broadcast, memory, steps)
        else:
            update, memory = self.trainer().work(round, broadcast, memory, trains=trains)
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

    def _new_trainer(self, recordings: Sequence[Labelled], held_out: frozenset[str]) -> "Trainer":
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
            return Trainer(plan, site, recordings, held_out)
        file = self.offered.folder / "channels.json"
        if not file.exists():
            write_whole(file, json.dumps({"channels": site_layout(recordings)}))
        layout = tuple(read_notes(file)["channels"])
        return SandwichTrainer(plan, site, recordings, held_out, layout=layout)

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


def _contents(archive: Archive) -> list[object]:
    """Equal for two scans unless something that training depends on has changed."""
    contents: list[object] = [archive.options, archive.skipped]
    for entry in archive.entries:
        recording = entry.recording
        contents += [entry.subject, recording.path, recording.channels, recording.events]
        contents += [(file.stat().st_size, file.stat().st_mtime_ns) for file in recording.files]
    one_per_folder = {each.recording.path.parent: each.recording.path for each in archive.entries}
    return contents + [options_within(archive.folder, path) for path in one_per_folder.values()]
