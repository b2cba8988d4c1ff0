"""The review page's server: what it shows, and the verdicts that come back."""

import getpass
import os
import re
import threading
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
from pydantic import Field, ValidationError

from nasion_edge.inference.event_texts import event_text, event_texts
from nasion_edge.inference.latency import tuned_for_latency
from nasion_edge.inference.model import Model
from nasion_edge.pages.serve import json_reply, on_loopback, page
from nasion_edge.recordings.classes import UNREVIEWED, class_events
from nasion_edge.recordings.labels.verdicts import (
    Kind,
    Reason,
    Review,
    Verdict,
    add_verdict,
    read_review,
    review_path,
)
from nasion_edge.review.analyser import Analyser
from nasion_edge.review.detection import alarm_rule
from nasion_edge.review.filtering import SpanReader
from nasion_edge.review.montages import montages_of
from nasion_edge.review.overview import overview, packed
from nasion_edge.review.recordings import Listing
from nasion_edge.review.traces import Filters, traces
from nasion_edge.review.work_list import items_of, likelihood, require_allowed, settling
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.base.web import Reply
from nasion_protos.study.schema import Section

_PAGES = {"/": "review/page/review.html", "/summary": "review/page/summary.html"}
_RECORDING = re.compile(r"/recordings/([0-9]{1,9})(?:/(\w+))?")
_LONGEST_PAGE_S = 600
_MOST_LABELS = 20_000


class _Span(Section):
    from_s: float = Field(ge=0, le=1e8)
    to_s: float = Field(gt=0, le=1e8)
    columns: int = Field(ge=1, le=8192)


class _Page(_Span):
    montage: str
    filters: Filters


class NewVerdict(Section):
    kind: Kind | Literal["undone"]
    start_s: float
    end_s: float
    reason: Reason | None = None
    replaces: int | None = Field(None, ge=0)
    by: str = Field(max_length=200)
    seen: int = Field(ge=0)


_Asked = TypeVar("_Asked", bound=Section)


class Station:
    """A recording is known to the page by its place in the listing."""

    def __init__(self, model: Model, listing: Listing, cache: Path, reviewer: str | None) -> None:
        self._model, self._rule = model, alarm_rule(model)
        self._listing, self._reviewer = listing, reviewer or _account_name()
        self._recordings = [entry.recording for entry in listing.entries]
        self.analyser = Analyser(model, self._recordings, listing.options, cache / "review")
        self._reviews: dict[int, tuple[object, Review]] = {}
        # The scan has made labels of these, which the page shows as verdicts.
        self._scanned = [self._review(number) for number in range(len(self._recordings))]
        self._reader = lru_cache(2)(lambda number: SpanReader(self._recordings[number]))
        self._montages = lru_cache(8)(lambda n: montages_of(self._recordings[n].used_channels))

    def serve(self, port: int, *, stop: threading.Event, announce: Callable[[str], None]) -> None:
        """Until `stop` is set."""
        with tuned_for_latency(), on_loopback("review", port, "", self.get, self.post) as address:
            announce(address)
            self.analyser.run(stop)

    def get(self, path: str) -> Reply | None:
        if path in _PAGES:
            return page(_PAGES[path])
        if path == "/work":
            return json_reply(self._work())
        return self._route(path, {None: self._described, "state": self._state})

    def post(self, path: str, body: bytes) -> Reply | None:
        def given(form: type[_Asked], answer: Callable[[_Asked, int], Any]) -> Callable[[int], Any]:
            return lambda number: answer(form.model_validate_json(body), number)

        answers: dict[str | None, Callable[[int], Any]] = {
            "traces": given(_Page, self._traces),
            "trends": given(_Span, self._trends),
            "verdicts": given(NewVerdict, self.judge),
        }
        try:
            return self._route(path, answers)
        except ValidationError:
            raise InputError("That request is not understood. Load the page again.") from None

    def judge(self, asked: NewVerdict, number: int) -> dict[str, Any]:
        recording, study = self._recordings[number], self._model.study
        start_s = round(max(0.0, asked.start_s), 3)
        end_s = round(min(recording.duration_s, asked.end_s), 3)
        if end_s - start_s < 0.1:
            raise InputError("Choose a start before the end, within the recording.")
        if not asked.by.strip():
            raise InputError("Type your name under Reviewer first.")
        is_event = asked.kind in ("confirmed", "missed")
        verdict = Verdict(
            **asked.model_dump(exclude={"seen"})
            | {"start_s": start_s, "end_s": end_s, "by": asked.by.strip()},
            text=event_text(study, self._rule.label) if is_event else "",
            at=datetime.now().astimezone().replace(microsecond=0),
            model=self._model.version,
        )
        findings = self.analyser.statuses[number].findings
        check = partial(require_allowed, verdict, seen=asked.seen, findings=findings)
        try:
            review = add_verdict(
                recording.path, verdict, event_texts(study, self._rule.label), check
            )
        except OSError as error:
            raise NasionError(f"{review_path(recording.path)}: {error.strerror}.") from None
        return self._state(number) | {"added": len(review.history) - 1}

    def _route(self, path: str, answers: dict[str | None, Callable[[int], Any]]) -> Reply | None:
        found = _RECORDING.fullmatch(path)
        if found and int(found[1]) < len(self._recordings) and found[2] in answers:
            return json_reply(answers[found[2]](int(found[1])))
        return None

    def _work(self) -> dict[str, Any]:
        return {
            "model": self._model.version,
            "rule": self._rule.model_dump(),
            "reviewer": self._reviewer,
            "notes": self._listing.notes,
            "recordings": [*map(self._listed, range(len(self._recordings)))],
        }

    def _listed(self, number: int) -> dict[str, Any]:
        entry, status = self._listing.entries[number], self.analyser.statuses[number]
        try:
            verdicts, problem = self._review(number).in_force(), status.problem
        except (InputError, OSError) as error:
            verdicts, problem = {}, str(error)
        still_open = [each for each in status.findings if settling(each, verdicts) is None]
        alarms = [each for each in still_open if each.kind == "alarm"]
        return {
            "number": number,
            "subject": entry.subject,
            "name": entry.name,
            "progress": status.progress,
            "problem": problem,
            "alarms": len(alarms),
            "others": len(still_open) - len(alarms),
            "rank": min(map(likelihood, alarms), default=(0, 0)),
        }

    def _described(self, number: int) -> dict[str, Any]:
        recording = self._recordings[number]
        others = Counter(recording.events) - Counter(self._scanned[number].events())
        labels = [each for each in others if each.label != UNREVIEWED]
        notes = [*recording.notes]
        if len(labels) > _MOST_LABELS:
            notes.append(f"Only the first {_MOST_LABELS:,} of {len(labels):,} labels are shown.")
        if not os.access(recording.path.parent, os.W_OK):
            notes.append("Its folder is read-only, so no verdict can be saved.")
        events = class_events(labels, self._model.study, self._rule.label)
        return {
            "number": number,
            "subject": self._listing.entries[number].subject,
            "name": self._listing.entries[number].name,
            "started": recording.started_at and recording.started_at.isoformat(),
            "duration_s": recording.duration_s,
            "rate_hz": recording.rate_hz,
            "channels": len(recording.used_channels),
            "montages": [*self._montages(number)],
            "labels": [(e.onset_s, e.duration_s, e.label) for e in labels[:_MOST_LABELS]],
            "labelled_events": [(e.onset_s, e.onset_s + e.duration_s) for e in events],
            "notes": notes,
        }

    def _state(self, number: int) -> dict[str, Any]:
        status, review = self.analyser.statuses[number], self._review(number)
        return {
            "progress": status.progress,
            "problem": status.problem,
            "seen": len(review.history),
            "items": items_of(status.findings, review),
            "verdicts": {n: each.model_dump(mode="json") for n, each in review.in_force().items()},
        }

    def _traces(self, asked: _Page, number: int) -> dict[str, Any]:
        rows = self._montages(number).get(asked.montage)
        if rows is None or not 0 < asked.to_s - asked.from_s <= _LONGEST_PAGE_S:
            raise InputError("There is no such page. Load the page again.")
        span_s = asked.from_s, asked.to_s
        with self.analyser.pause:
            found = traces(self._reader(number), rows, asked.filters, span_s, asked.columns)
            detection = self.analyser.shown(number).detection
        steps = detection.poor[slice(*(int(each / detection.step_s) for each in span_s))]
        is_poor = 2 * steps.sum(axis=0) > len(steps)
        # An average holds a little of every channel, and is not called poor for that.
        poor = [bool((np.abs(row.weights[is_poor]) > 0.5).any()) for row in rows]
        return {
            "start_s": found.start_s,
            "step_s": found.step_s,
            "points": packed(found.points),
            "rows": [
                {"name": row.name, "side": row.side, "group": row.group, "is_poor": is_poor}
                for row, is_poor in zip(rows, poor, strict=True)
            ],
        }

    def _trends(self, asked: _Span, number: int) -> dict[str, Any]:
        analysis = self.analyser.shown(number)
        progress = analysis.progress  # first, so that it never claims more than is sent
        return overview(analysis, asked.from_s, asked.to_s, asked.columns) | {"progress": progress}

    def _review(self, number: int) -> Review:
        """As it is on the disk, where another server may have added to it."""
        path = self._recordings[number].path
        try:
            status = review_path(path).stat()
        except FileNotFoundError:
            return Review()
        stamp = status.st_mtime_ns, status.st_size
        known = self._reviews.get(number)
        if known is None or known[0] != stamp:
            known = self._reviews[number] = stamp, read_review(path)
        return known[1]


def _account_name() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):  # an account without a name, as in some containers
        return ""
