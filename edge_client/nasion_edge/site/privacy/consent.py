"""Leaving out the subjects who have withdrawn consent, and forgetting their features."""

import json
import shutil
import unicodedata
from collections.abc import Callable
from dataclasses import replace

from nasion_edge.recordings.archive.folder import Archive
from nasion_edge.site.state.folder import Site, read_notes
from nasion_protos.base.files import write_whole


def _plain(subject: str) -> str:
    return unicodedata.normalize("NFKC", subject).strip().casefold().removeprefix("sub-")


def consenting(archive: Archive, site: Site) -> Archive:
    withdrawn = {_plain(name): name for name in site.policy.withdrawn}
    kept = tuple(entry for entry in archive.entries if _plain(entry.subject) not in withdrawn)
    present = {_plain(entry.subject) for entry in archive.entries}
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
    withdrawn = {*map(_plain, site.policy.withdrawn)}
    if withdrawn != (done := {*read_notes(file).get("subjects", ())}):
        if withdrawn - done and site.cache_path.exists():
            before()
            shutil.rmtree(site.cache_path)
        write_whole(file, json.dumps({"subjects": sorted(withdrawn)}), private=True)
