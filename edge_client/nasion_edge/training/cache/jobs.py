"""The work of filling the cache that a worker does. It reads recordings, and never the index."""

import copy
import hashlib
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from nasion_edge.features.inputs import InputStage
from nasion_edge.pipeline import calibrated_stage, prepare_recording
from nasion_edge.recordings.archive.descriptions import Revision
from nasion_edge.recordings.archive.index import digest_of, key_of
from nasion_edge.recordings.recording import Block, Recording
from nasion_edge.recordings.samples import digestible
from nasion_edge.signal.montage import Layout
from nasion_edge.training.feature_cache import FeatureFile, FeatureFiles
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study


@dataclass
class CacheItem:
    """One recording on its way into the cache."""

    recording: Recording
    revision: Revision
    layout: Layout
    digest: str = ""
    """Of its channels and samples, once they have been read."""
    is_familiar: bool = False
    """Whether it may be a known recording with a new name, date or annotation."""
    staged: Path | None = None
    """Its new features, which get their name once the index knows whose they are."""
    problem: str = ""


Group = Sequence[CacheItem]
"""One recording, or all those of a subject if they share a baseline."""


def staging_prefix(key: bytes) -> str:
    return f".{digest_of(key)}-"


def files_of(
    group: Group, study: Study, files: FeatureFiles
) -> list[tuple[CacheItem, FeatureFile]]:
    """For the items without a problem, whose digests must be known."""
    sound = [item for item in group if not item.problem]
    calibration = [item.digest for item in sound if study.features.baseline == "subject"]
    return [(item, files.of(item.layout, item.digest, calibration)) for item in sound]


def is_cached(group: Group, study: Study, files: FeatureFiles) -> bool:
    known = all(item.digest or item.problem for item in group)
    return known and all(file.exists() for _, file in files_of(group, study, files))


def compute(groups: Sequence[Group], study: Study, cache: Path) -> Sequence[Group]:
    files = FeatureFiles(cache, study)
    for group in groups:
        if all(item.digest or item.is_familiar for item in group):
            _read_through([item for item in group if not item.digest])
        if not is_cached(group, study, files):
            _write(group, study, files)
    return groups


def _write(group: Group, study: Study, files: FeatureFiles) -> None:
    stages: dict[Layout, InputStage] = {}
    sound = [item for item in group if not item.problem]
    calibration = [_digesting(item) for item in sound if study.features.baseline == "subject"]
    try:
        for item in sound:
            if item.layout not in stages:
                stages[item.layout] = calibrated_stage(
                    study, item.layout, calibration, strict=False
                )
            name = staging_prefix(key_of(item.recording.path)) + secrets.token_hex(8)
            file = files.named(name, item.layout)
            item.staged = file.path
            stage = copy.deepcopy(stages[item.layout]) if calibration else stages[item.layout]
            file.write(prepare_recording(study, _digesting(item), stage))
    except BaseException as error:
        for item in sound:
            if item.staged:
                item.staged.unlink(missing_ok=True)
            item.staged = None
        if not isinstance(error, InputError):
            raise
        if any(item.problem for item in sound):
            # A bad recording must not spoil the calibration of the others.
            _write(group, study, files)
        else:
            for item in sound:
                item.problem = str(error)


def _read_through(items: Sequence[CacheItem]) -> None:
    for item in items:
        try:
            for _ in _digested_blocks(item):
                pass
        except InputError:
            continue  # the item has noted it


def _digesting(item: CacheItem) -> Recording:
    return replace(item.recording, blocks=partial(_digested_blocks, item))


def _digested_blocks(item: CacheItem) -> Iterator[Block]:
    """The pass that computes features also gives the digest, so that no other is needed."""
    recording = item.recording
    channels = [(each.electrode, each.reference) for each in recording.used_channels]
    digest = hashlib.sha256(repr((channels, recording.rate_hz)).encode())
    try:
        _require_unchanged(item)
        for number, block in enumerate(recording.blocks()):
            if block.after_gap or not number:
                digest.update(repr(float(block.start_s)).encode())
            digest.update(digestible(block.samples))
            yield block
        _require_unchanged(item)
    except InputError as error:
        item.problem = str(error).removeprefix(f"{recording.path}: ")
        raise
    item.digest = digest.hexdigest()[:32]


def _require_unchanged(item: CacheItem) -> None:
    if not item.revision.is_current():
        raise InputError("it changed while it was being read. It is used once it is at rest.")
