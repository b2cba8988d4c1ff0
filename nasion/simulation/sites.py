"""The sites of a simulated federation: `--site NAME=FOLDER`."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from nasion.console import Progress
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.training.dataset import LabelledRecording, load_datasets, require_fit
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import default_cache
from nasion_protos.study.schema import Study
from nasion_protos.trust.site_names import check_site_name

log = logging.getLogger(__name__)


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
    folders: Mapping[str, Path], study: Study, progress: Progress, cores: int | None = None
) -> dict[str, tuple[LabelledRecording, ...]]:
    cache = default_cache()
    archives = [
        scan_folder(folder, cache=cache, progress=partial(progress, f"{name}: files"))
        for name, folder in folders.items()
    ]
    datasets = load_datasets(
        archives, study, cache, partial(progress, "minutes of EEG"), cores=cores
    )
    sites = {}
    for (name, folder), dataset in zip(folders.items(), datasets, strict=True):
        for warning in dataset.warnings:
            log.warning("%s", warning)
        require_fit(dataset.recordings, study, name, folder)
        sites[name] = dataset.recordings
    return sites
