"""The sites of a simulated federation: `--site NAME=FOLDER`."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from nasion_edge.cache import default_cache
from nasion_edge.recordings.folder import scan_folder
from nasion_edge.site.dataset import Labelled, load_dataset, require_two_classes
from nasion_protos.errors import InputError
from nasion_protos.names import check_site_name
from nasion_protos.study import Study

log = logging.getLogger(__name__)

Progress = Callable[[str, int, int], None]


def parse_sites(arguments: Sequence[str]) -> dict[str, Path]:
    folders: dict[str, Path] = {}
    for argument in arguments:
        name, _, folder = argument.partition("=")
        if not folder:
            raise InputError(f"--site {argument}: write NAME=FOLDER, as in north=/data/north.")
        check_site_name(name)
        path = Path(folder).expanduser()
        for other, taken in folders.items():
            if other.casefold() == name.casefold():
                raise InputError(f'--site {argument}: "{name}" is given twice. Rename one.')
            mine, theirs = path.resolve(), taken.resolve()
            if mine.is_relative_to(theirs) or theirs.is_relative_to(mine):
                raise InputError(
                    f'--site {argument}: it shares recordings with "{other}". '
                    "Give each site a folder of its own."
                )
        folders[name] = path
    return folders


def load_sites(
    folders: Mapping[str, Path], study: Study, progress: Progress
) -> dict[str, tuple[Labelled, ...]]:
    archives = {name: scan_folder(folder) for name, folder in folders.items()}
    sites = {}
    for name, archive in archives.items():
        dataset = load_dataset(
            archive, study, default_cache(), partial(progress, f"{name}: subjects")
        )
        for warning in dataset.warnings:
            log.warning("%s", warning)
        require_two_classes(dataset.recordings, study, archive.folder)
        sites[name] = dataset.recordings
    return sites
