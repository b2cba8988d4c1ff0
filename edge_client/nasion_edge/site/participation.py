"""A site's part in one approved study: its data, and what it keeps between rounds."""

import json
import logging
from typing import TYPE_CHECKING

from nasion_edge.recordings.folder import Archive, scan_folder
from nasion_edge.recordings.reopening import options_within
from nasion_edge.site.dataset import load_dataset, require_fit
from nasion_edge.site.folder import open_site, read_notes
from nasion_edge.site.selection import choose_holdout
from nasion_edge.site.studies import Offered
from nasion_protos.arrays import Tensors
from nasion_protos.files import write_whole
from nasion_protos.tensors import decode_tensors, encode_tensors
from nasion_protos.updates import Update

if TYPE_CHECKING:
    from nasion_edge.site.trainer import Trainer

log = logging.getLogger(__name__)


class Participation:
    def __init__(self, offered: Offered) -> None:
        self.offered = offered
        self._trainer: Trainer | None = None
        self._loaded: object = None
        self._warned: set[str] = set()

    def trainer(self) -> "Trainer":
        """For the data folder and the settings as they are now."""
        site, plan = open_site(self.offered.site.path), self.offered.plan
        archive = scan_folder(site.data, site.options)
        contents = _contents(archive)
        if self._trainer is None or contents != self._loaded:
            self._trainer = None
            dataset = load_dataset(archive, plan.study, site.path / "cache")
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

            from nasion_edge.site.trainer import Trainer  # loads torch

            self._trainer = Trainer(plan, site.name, dataset.recordings, held_out)
            self._loaded = contents
            log.info("%s: recordings in use: %d.", plan.study.name, len(dataset.recordings))
        return self._trainer

    def work(self, round: int, broadcast: Tensors, *, trains: bool) -> Update:
        """Asked for the same round again, as after a crash, it gives the same update."""
        stored = {int(path.suffix[1:]): path for path in self.offered.folder.glob("memory.*")}
        previous = max((number for number in stored if number < round), default=None)
        memory = {} if previous is None else decode_tensors(stored[previous].read_bytes())
        update, memory = self.trainer().work(round, broadcast, memory, trains=trains)
        if memory:
            write_whole(
                self.offered.folder / f"memory.{round}", encode_tensors(memory), private=True
            )
        for number in stored.keys() - {previous, round}:
            stored[number].unlink()
        return update


def _contents(archive: Archive) -> list[object]:
    """Equal for two scans unless something that training depends on has changed."""
    contents: list[object] = [archive.options, archive.skipped]
    for entry in archive.entries:
        recording = entry.recording
        contents += [entry.subject, recording.path, recording.channels, recording.events]
        contents += [(file.stat().st_size, file.stat().st_mtime_ns) for file in recording.files]
    one_per_folder = {each.recording.path.parent: each.recording.path for each in archive.entries}
    return contents + [options_within(archive.folder, path) for path in one_per_folder.values()]
