"""Keeping one subject from showing in the difference between two runs' figures.

Exact counts and scaling sums from before and after a withdrawal differ by that person's own. So a
site repeats the figures that it has already sent, until enough subjects have changed. Training
itself always uses the subjects who are there now.
"""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nasion_edge.site.privacy.pseudonyms import pseudonyms
from nasion_edge.site.state.folder import Site, read_notes
from nasion_edge.training.dataset import LabelledRecording, gives_no_labels
from nasion_protos.base.files import write_whole
from nasion_protos.study.plan import Plan
from nasion_protos.study.protections import FEWEST_CHANGED
from nasion_protos.wire.updates import Update

log = logging.getLogger(__name__)

Members = dict[str, str]
"""For each subject's pseudonym, a digest of their recordings' lengths and labels."""

_FEWEST_CHANGED = {"counts": FEWEST_CHANGED, "sums": FEWEST_CHANGED, "scores": 2}
"""A holdout may be one or two people, whose scores are sent unless `min_subjects` forbids it."""
_COUNTS = ("windows", "subjects", "unlabelled_windows")


class SentFigures:
    """For one study and one state of the data folder."""

    def __init__(
        self,
        site: Site,
        plan: Plan,
        training: Sequence[LabelledRecording],
        scoring: Sequence[LabelledRecording],
    ) -> None:
        study, signal = plan.study, plan.study.signal
        self._site, self._columns = site, plan.columns
        self._training, self._scoring = _members(site, training), _members(site, scoring)
        self._cohort = _digest(sorted((self._training | self._scoring).items()))
        windows = study.model_dump(mode="json")["labels"], signal.window_s, signal.step_s
        pool = bool(study.pretraining.rounds), gives_no_labels(training, study, site.name)
        features = study.model_dump(mode="json", include={"signal", "features"})
        self._topics = {
            "scores": _digest([windows, signal.cue_s]),
            "counts": _digest([windows, signal.cue_s, pool]),
            "sums": _digest([windows, pool, features, plan.columns]),
        }
        self._counts: dict[str, Any] | None = None

    @property
    def hides_a_change(self) -> bool:
        earlier = self._to_repeat("counts", self._training)
        return earlier is not None and earlier["members"] != self._training

    def may_score(self) -> bool:
        """Scores cannot be repeated, since they are of a new model. So they are withheld."""
        earlier = self._to_repeat("scores", self._scoring)
        if earlier is None and self._scoring:
            self._remember("scores", self._scoring, None)
        if earlier and earlier["members"] != self._scoring:
            log.warning(
                "Scores are withheld: the held-out subjects differ so little from an earlier set "
                "that the difference would show one person."
            )
            return False
        return True

    def to_send(self, update: Update, *, has_sums: bool = False) -> Update:
        if self._counts is None:
            own = update.report.model_dump(mode="json", include={*_COUNTS})
            self._counts = self._steady("counts", own)
            if self._counts != own:
                log.info("Too few subjects have changed, so the earlier counts are sent again.")
        counts = self._counts | {"windows": tuple(self._counts["windows"])}
        update = replace(update, report=update.report.model_copy(update=counts))
        if not has_sums:
            return update
        sums = self._steady("sums", {name: update.tensors[name].tolist() for name in self._columns})
        return replace(update, tensors=update.tensors | {n: np.array(v) for n, v in sums.items()})

    def _steady(self, kind: str, figures: dict[str, Any]) -> dict[str, Any]:
        earlier = self._to_repeat(kind, self._training)
        if earlier is None:
            self._remember(kind, self._training, figures)
        return (
            figures
            if earlier is None or earlier["members"] == self._training
            else earlier["figures"]
        )

    def _to_repeat(self, kind: str, members: Members) -> dict[str, Any] | None:
        """What was sent of the same subjects, or else of nearly the same."""
        guard = self._site.policy.min_subjects
        sent = read_notes(self._file(kind)).get("sent", [])
        near = [
            each
            for each in sent
            if each["members"] == members
            or (
                # With nobody come or gone, only the holdout differs, and that is for the policy.
                (each["cohort"] != self._cohort or guard > 1)
                and each["members"].keys() & members.keys()
                and _changed(each["members"], members) < max(_FEWEST_CHANGED[kind], guard)
            )
        ]
        return min(near, key=lambda each: _changed(each["members"], members), default=None)

    def _remember(self, kind: str, members: Members, figures: object) -> None:
        sent = read_notes(self._file(kind)).get("sent", [])
        sent.append({"cohort": self._cohort, "members": members, "figures": figures})
        write_whole(self._file(kind), json.dumps({"format": 1, "sent": sent}), private=True)

    def _file(self, kind: str) -> Path:
        return self._site.path / "sent" / f"{kind}-{self._topics[kind]}.json"


def _members(site: Site, recordings: Sequence[LabelledRecording]) -> Members:
    pseudonym = pseudonyms(site)
    own: dict[str, list[str]] = {}
    for each in recordings:
        events = [(event.onset_s, event.duration_s, event.label) for event in each.events]
        own.setdefault(pseudonym(each.subject), []).append(repr((each.duration_s, events)))
    return {subject: _digest(sorted(described)) for subject, described in own.items()}


def _changed(before: Members, now: Members) -> int:
    return sum(before.get(subject) != now.get(subject) for subject in before.keys() | now.keys())


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]
