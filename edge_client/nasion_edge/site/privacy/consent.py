"""Leaving out the subjects who have withdrawn consent, and forgetting their features."""

import json
import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace

from nasion_edge.recordings.archive.folder import Archive, scan_folder
from nasion_edge.site.privacy.pseudonyms import plain_name
from nasion_edge.site.state.folder import Site, read_notes
from nasion_edge.training.cache.upkeep import forget
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import write_whole


def consenting(archive: Archive, site: Site) -> Archive:
    withdrawn = {plain_name(name): name for name in site.policy.withdrawn}
    plain_of = {subject: plain_name(subject) for subject in {e.subject for e in archive.entries}}
    kept = tuple(entry for entry in archive.entries if plain_of[entry.subject] not in withdrawn)
    left_out = [e.recording.path for e in archive.entries if plain_of[e.subject] in withdrawn]
    if left_out:  # the scan has noted their paths and annotations again
        forget(site.cache_path, left_out)
    present = {*plain_of.values()}
    notes = tuple(
        f'policy.withdrawn names "{name}", but no recording is of that subject. Unless theirs are '
        f"deleted, check the spelling against `nasion inspect {archive.folder}`."
        for plain, name in withdrawn.items()
        if plain not in present
    )
    return replace(archive, entries=kept, notes=archive.notes + notes)


def forget_the_withdrawn(site: Site, before: Callable[[], None]) -> None:
    """All cached features go: they are named by content, and the recordings may be gone already."""
    file = site.path / "withdrawn.json"
    withdrawn = {*map(plain_name, site.policy.withdrawn)}
    if withdrawn != (done := {*read_notes(file).get("subjects", ())}):
        if withdrawn - done and site.cache_path.exists():
            before()
            shutil.rmtree(site.cache_path)
        write_whole(file, json.dumps({"subjects": sorted(withdrawn)}), private=True)


def what_remains(site: Site, subjects: Sequence[str]) -> list[str]:
    """After these subjects' withdrawal: what the site does by itself, and what is left to do."""
    try:
        entries = scan_folder(site.data, site.options, cache=site.cache_path).entries
    except InputError as error:
        return [f"The names could not be checked against the recordings: {error}"]
    lines = []
    for subject in subjects:
        paths = [e.recording.path for e in entries if plain_name(e.subject) == plain_name(subject)]
        forget(site.cache_path, paths)
        where = os.path.commonpath(paths) if paths else ""
        lines.append(
            f"{subject} has {len(paths)} recording{'s' * (len(paths) > 1)}, in {where}. They are "
            "yours to delete."
            if paths
            else f"NO RECORDING is of {subject}. Check the name with `nasion inspect {site.data}`."
        )
    return [
        *lines,
        "Their cached features here are deleted. Models keep what they have learnt, and the site "
        "repeats its earlier counts and sums so that the withdrawal does not show in them.",
        "`nasion simulate` and `nasion evaluate` do not read this list, and have a cache of their "
        "own: `nasion cache clear` empties it.",
    ]
