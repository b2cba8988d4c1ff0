"""Verdicts from the review page: the file beside a recording that keeps them, and their labels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

from filelock import FileLock, Timeout
from pydantic import AwareDatetime, BaseModel, Field, ValidationError, model_validator

from nasion_edge.recordings.classes import BACKGROUND, UNREVIEWED, has_text, is_marked_free
from nasion_edge.recordings.recording import Event, Recording
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.base.files import write_as_private_as
from nasion_protos.study.schema import Section

Kind = Literal["confirmed", "rejected", "missed", "reviewed"]
Reason = Literal["muscle", "movement", "electrode", "sleep", "other"]

ENDING = "_review.json"

_FORMAT = 1
_LARGEST_BYTES = 2**25
_LOCK_WAIT_S = 5.0


class Verdict(Section):
    """What one person said of one span. A `reviewed` span has no events but those marked in it."""

    kind: Kind | Literal["undone"]
    start_s: float = Field(ge=0)
    end_s: float
    text: str = ""
    """The label that a confirmed or missed event gets."""
    reason: Reason | None = None
    replaces: int | None = Field(None, ge=0)
    """The place in the history of the verdict that this one changes, or undoes."""
    by: str
    at: AwareDatetime
    model: str

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.end_s <= self.start_s:
            raise ValueError("a verdict must end after it starts")
        return self

    @property
    def is_event(self) -> bool:
        return self.kind in ("confirmed", "missed")

    def as_event(self) -> Event:
        rejected = f"rejected_{self.reason}" if self.reason else "rejected"
        text = self.text if self.is_event else rejected if self.kind == "rejected" else BACKGROUND
        return Event(self.start_s, self.end_s - self.start_s, text)


class Review(Section):
    """All that was ever said of one recording, in order. Entries are only added."""

    format: Literal[1] = 1
    event_texts: tuple[str, ...] = ()
    """The study's texts for the event that was looked for."""
    history: tuple[Verdict, ...] = ()

    def in_force(self) -> dict[int, Verdict]:
        """By place in the history. Undoing a change brings back what it replaced."""
        undone = {each.replaces for each in self.history if each.kind == "undone"}
        standing = {
            number: each
            for number, each in enumerate(self.history)
            if each.kind != "undone" and number not in undone
        }
        replaced = {each.replaces for each in standing.values()}
        return {number: each for number, each in standing.items() if number not in replaced}

    def events(self) -> list[Event]:
        return [verdict.as_event() for verdict in self.in_force().values()]


class _Version(BaseModel):
    format: int = _FORMAT


def review_path(recording: Path) -> Path:
    return recording.with_name(recording.stem + ENDING)


def read_review(recording: Path) -> Review:
    path = review_path(recording)
    try:
        if path.stat().st_size > _LARGEST_BYTES:
            raise InputError(f"{path}: over 32 MiB, so not a file of verdicts. Move it away.")
        content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        if _Version.model_validate_json(content).format > _FORMAT:
            raise InputError(f"{path}: written by a newer Nasion. Upgrade Nasion to use it.")
        return Review.model_validate_json(content)
    except FileNotFoundError:
        return Review()
    except ValidationError:
        raise InputError(
            f"{path}: damaged, or not from `nasion review`. Restore it, or move it away."
        ) from None


def add_verdict(
    recording: Path,
    verdict: Verdict,
    event_texts: Sequence[str],
    check: Callable[[Review], None] = lambda review: None,
) -> Review:
    """Returns once it is on the disk. `check` may refuse, and no other writer comes between."""
    path = review_path(recording)
    try:
        with FileLock(path.with_name(f".{path.name}.lock"), timeout=_LOCK_WAIT_S):
            check(before := read_review(recording))
            texts = tuple(dict.fromkeys([*before.event_texts, *event_texts]))
            after = Review(event_texts=texts, history=(*before.history, verdict))
            content = after.model_dump_json(indent=1, exclude_none=True) + "\n"
            write_as_private_as(recording, path, content)
    except Timeout:
        raise NasionError(f"{path}: another program is writing it. Try again.") from None
    return after


def with_verdicts(recording: Recording) -> Recording:
    """Unless other labels speak for the whole recording, only its reviewed time is known."""
    review = read_review(recording.path)
    if not review.history:
        return recording
    events = sorted([*recording.events, *review.events()], key=lambda each: each.onset_s)
    is_labelled = _is_labelled(recording, review.event_texts)
    recording = replace(recording, events=tuple(events))
    return recording if is_labelled else _unreviewed(recording)


def rest_unreviewed(recordings: Sequence[Recording]) -> list[Recording]:
    """Where verdicts are a folder's only labels, a recording that has none is not background."""
    begun = [each for each in recordings if _is_unreviewed(each)]
    texts = [*{text for each in begun for text in read_review(each.path).event_texts}]
    rest = (each for each in recordings if not _is_unreviewed(each))
    if not texts or any(_is_labelled(each, texts) for each in rest):
        return [*recordings]
    return [_unreviewed(each) for each in recordings]


def _is_labelled(recording: Recording, event_texts: Sequence[str]) -> bool:
    return is_marked_free(recording) or has_text(recording.events, event_texts)


def _is_unreviewed(recording: Recording) -> bool:
    return any(event.label == UNREVIEWED for event in recording.events)


def _unreviewed(recording: Recording) -> Recording:
    if _is_unreviewed(recording):
        return recording
    return replace(recording, events=(Event(0.0, 0.0, UNREVIEWED), *recording.events))
