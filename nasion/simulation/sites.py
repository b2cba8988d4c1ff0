"""The sites of a simulated federation: `--site NAME=FOLDER`."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from nasion.console import Progress
from nasion.simulation.parallel import in_parallel, worth_parallel_work
from nasion_edge.pipeline import usable_layout
from nasion_edge.recordings.archive.folder import Archive, Entry, scan_folder
from nasion_edge.recordings.archive.reopening import reopen
from nasion_edge.recordings.options import ReadOptions, options_for
from nasion_edge.recordings.recording import Recording
from nasion_edge.training.dataset import Labelled, load_dataset, load_subject, require_fit
from nasion_edge.training.feature_cache import feature_file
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
    folders: Mapping[str, Path], study: Study, progress: Progress
) -> dict[str, tuple[Labelled, ...]]:
    archives = {name: scan_folder(folder) for name, folder in folders.items()}
    _fill_cache_on_all_cores(archives.values(), study, progress)
    sites = {}
    for name, archive in archives.items():
        dataset = load_dataset(
            archive, study, default_cache(), partial(progress, f"{name}: subjects")
        )
        for warning in dataset.warnings:
            log.warning("%s", warning)
        require_fit(dataset.recordings, study, name, archive.folder)
        sites[name] = dataset.recordings
    return sites


def _fill_cache_on_all_cores(archives: Iterable[Archive], study: Study, progress: Progress) -> None:
    """If that pays. Whatever fails here fails again in `load_dataset`, which reports it."""
    cache = default_cache().absolute()
    jobs, uncached = [], []
    for archive in archives:
        groups: dict[str | Path, list[Recording]] = {}
        for entry in archive.entries:
            # The subject baseline takes a person's recordings together.
            key = entry.subject if study.features.baseline == "subject" else entry.recording.path
            groups.setdefault(key, []).append(entry.recording)
        for group in groups.values():
            if any(_is_uncached(each, study, archive.options, cache) for each in group):
                paths = [recording.path for recording in group]
                jobs.append(partial(_fill_cache, archive.folder, paths, study, cache))
                uncached += group
    if len(jobs) > 1 and worth_parallel_work(uncached):
        for done, _ in enumerate(in_parallel(jobs), start=1):
            progress("features", done, len(jobs))


def _is_uncached(recording: Recording, study: Study, options: ReadOptions, cache: Path) -> bool:
    try:
        layout = usable_layout(study, recording.used_channels, recording.rate_hz, "")
        return not feature_file(cache, study, layout, options, [recording]).exists()
    except (InputError, OSError):
        return False


def _fill_cache(folder: Path, paths: Sequence[Path], study: Study, cache: Path) -> None:
    with suppress(InputError, OSError):
        entries = [Entry(reopen(folder, path), "", False) for path in paths]
        load_subject(entries, study, options_for(folder), cache)
