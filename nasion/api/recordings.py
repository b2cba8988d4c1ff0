"""Folders or MNE objects, as the folders that every command reads."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from nasion.simulation.sites import parse_sites
from nasion_edge.training.cache.upkeep import forget
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import default_cache

Recordings = str | os.PathLike[str] | Mapping[str, Any]
"""A data folder, or each subject's `mne.io.Raw`, or list of them."""

_SUBJECT = re.compile(r"[^\W_]([\w .+-]{0,62}\w)?")


@contextmanager
def site_folders(sites: Mapping[str, Recordings]) -> Iterator[dict[str, Path]]:
    if not (isinstance(sites, Mapping) and sites):
        raise InputError('sites: give a dictionary by name, as in {"north": "/data/north"}.')
    with ExitStack() as stack:
        folders = {name: stack.enter_context(as_folder(own, name)) for name, own in sites.items()}
        yield parse_sites([f"{name}={folder}" for name, folder in folders.items()])


@contextmanager
def as_folder(recordings: Recordings, where: str) -> Iterator[Path]:
    """Raw objects are saved without loss in a private folder, which goes with their features.

    So they take the very way that files take, also into other processes.
    """
    if isinstance(recordings, str | os.PathLike):
        yield Path(recordings).expanduser()
        return
    if not (isinstance(recordings, Mapping) and recordings):
        raise InputError(
            f"{where}: give a folder, or each subject's Raw objects, as in "
            '{"p01": [raw_1, raw_2], "p02": raw_3}. Splits and privacy must know who is who.'
        )
    with tempfile.TemporaryDirectory(prefix="nasion-") as scratch:
        folder = Path(scratch, "recordings")
        try:
            _save(recordings, folder, where)
            yield folder
        except InputError as error:
            raise InputError(str(error).replace(str(folder), where)) from None
        finally:
            forget(default_cache(), [folder])


def _save(subjects: Mapping[str, Any], folder: Path, where: str) -> None:
    from mne.io import BaseRaw

    if len({str(subject).casefold() for subject in subjects}) < len(subjects):
        raise InputError(f"{where}: two subjects' names differ only in case. Rename one.")
    for subject, own in subjects.items():
        raws = own if isinstance(own, Sequence) else [own]
        if not _SUBJECT.fullmatch(str(subject)):
            raise InputError(f'{where}: name the subject "{subject}" with letters and digits.')
        if not (raws and all(isinstance(raw, BaseRaw) for raw in raws)):
            raise InputError(f"{where}, {subject}: give an mne.io.Raw, or a list of them.")
        (folder / str(subject)).mkdir(parents=True)
        for number, raw in enumerate(raws, start=1):
            with warnings.catch_warnings(action="ignore"):  # about dates that FIF cannot hold
                raw.save(
                    folder / str(subject) / f"{number:04}_raw.fif", fmt="double", verbose="error"
                )
    (folder / "nasion.toml").write_text("[recordings]\nsubject_pattern = '^([^/]+)/'\n")
