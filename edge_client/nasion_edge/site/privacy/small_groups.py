"""`policy.min_subjects`: nothing leaves that stems from too few people."""

from collections.abc import Set

from nasion_edge.recordings.archive.folder import Archive
from nasion_edge.site.privacy.pseudonyms import plain_name
from nasion_edge.site.state.offers import OfferedStudy
from nasion_edge.site.state.policy import Declined, Policy


def is_large_enough(policy: Policy, archive: Archive, subjects: Set[str]) -> bool:
    return _people_among(archive, subjects) >= policy.min_subjects


def require_enough_subjects(offered: OfferedStudy, archive: Archive, subjects: Set[str]) -> None:
    """`subjects` are those who give a window to train on."""
    if is_large_enough(offered.site.policy, archive, subjects):
        return
    count = _people_among(archive, subjects)
    guess = next((e for e in archive.entries if e.subject_guessed and e.subject in subjects), None)
    advice = "Only those who give a labelled window count, so label more recordings."
    if guess:
        advice = (
            f"A recording whose subject is a guess does not count, such as {guess.recording.path}. "
            f"{guess.doubt}."
        )
    raise Declined(
        f"This site's policy forbids study {offered.id}: only {count} subject{'s' * (count != 1)} "
        f"would train (min_subjects). {advice}"
    )


def _people_among(archive: Archive, subjects: Set[str]) -> int:
    """The fewest that they can be: a guess may be any of the others."""
    known = {entry.subject for entry in archive.entries if not entry.subject_guessed}
    return max(len({*map(plain_name, known & subjects)}), min(len(subjects), 1))
