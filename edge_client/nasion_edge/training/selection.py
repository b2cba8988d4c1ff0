"""Which subjects a site holds out, and which windows a round trains on."""

import math
from collections.abc import Sequence

import numpy as np

from nasion_edge.inference.event_scores import TOLERANCE_AFTER_S, TOLERANCE_BEFORE_S
from nasion_edge.recordings.classes import UNREVIEWED, class_events, rejected_windows
from nasion_edge.training.dataset import (
    LabelledRecording,
    class_counts,
    follows,
    gives_no_labels,
    is_event_free,
)
from nasion_models.examples import Examples
from nasion_models.networks import windows_in_sequence
from nasion_protos.base.arrays import Bools, Ints, Tensors
from nasion_protos.study.plan import CHANNEL_AXES, POSITIONS
from nasion_protos.study.schema import Study
from nasion_protos.wire.updates import seeded

_POOL_BYTES = 2**29
_MINED_POOL_BYTES = 2**26  # since the model runs over all of it in every round
_DEFAULT_HOLDOUT = 0.2
_SMALLEST_SITE_WITH_HOLDOUT = 10
# Even a small site may have many hours, and each one makes the calibration surer.
_EVENT_FREE_HOLDOUT, _SMALLEST_EVENT_FREE_SITE = 0.25, 3


def choose_holdout(
    recordings: Sequence[LabelledRecording], study: Study, site: str = ""
) -> frozenset[str]:
    """Whole subjects, such that no class leaves training and they can be scored."""
    if study.privacy.epsilon or gives_no_labels(recordings, study, site):
        return frozenset()
    # Where little but the alarms was reviewed, false alarms a day would come out far too high.
    spot_checked = {r.subject for r in recordings if study.has_alarm_budget and _is_spot_checked(r)}
    subjects = sorted({recording.subject for recording in recordings} - spot_checked)
    share = study.federation.holdout
    classes_to_score = 1 if study.has_alarm_budget and is_event_free(recordings, study) else 2
    if share is None and classes_to_score == 1:
        share = _EVENT_FREE_HOLDOUT if len(subjects) >= _SMALLEST_EVENT_FREE_SITE else 0
    elif share is None:
        share = _DEFAULT_HOLDOUT if len(subjects) >= _SMALLEST_SITE_WITH_HOLDOUT else 0
    wanted = max(1, math.floor(share * len(subjects) + 1e-9)) if share else 0
    counts = {s: class_counts([r for r in recordings if r.subject == s], study) for s in subjects}
    total = class_counts(recordings, study)
    held: set[str] = set()
    held_counts = np.zeros_like(total)
    for index in seeded(study.seed, "holdout").permutation(len(subjects)):
        with_subject = held_counts + counts[subjects[index]]
        keeps_classes = np.array_equal(total > with_subject, total > 0)
        # The last place is kept for a subject who makes the holdout fit to score.
        scorable = len(held) < wanted - 1 or np.count_nonzero(with_subject) >= classes_to_score
        if len(held) < wanted and keeps_classes and scorable:
            held.add(subjects[index])
            held_counts = with_subject
    return frozenset(held if np.count_nonzero(held_counts) >= classes_to_score else ())


def _is_spot_checked(recording: LabelledRecording) -> bool:
    is_marked = any(event.label == UNREVIEWED for event in recording.events)
    return is_marked and bool(np.mean(recording.labels >= 0) < 0.5)


class Pool:
    """The labelled windows, and those before them that a network with memory needs.

    A class that overflows its share of `most_bytes` is sampled, anew for each draw. The windows
    without a class count as one more. A rejected alarm is in every draw.
    """

    def __init__(
        self,
        recordings: Sequence[LabelledRecording],
        study: Study,
        *,
        with_unlabelled: bool = False,
        most_bytes: int | None = None,
    ) -> None:
        self._recordings, self._study = recordings, study
        self._widest = max((each.features for each in recordings), key=lambda f: len(f.layout))
        self._time = windows_in_sequence(study)
        self._judged = [each.features.windows()[1] for each in recordings]
        self._mining = [_for_mining(each, study) for each in recordings] if study.events else None
        most_bytes = most_bytes or (
            _MINED_POOL_BYTES if study.training.hard_negatives else _POOL_BYTES
        )
        shares = len(study.classes) + with_unlabelled
        most = max(1, most_bytes // (self._widest.record.itemsize * shares))
        counts = class_counts(recordings, study)
        # NO_CLASS is -1, and so takes the last chance.
        counts = np.append(counts, sum(int(each.sum()) for each in self._judged) - counts.sum())
        self._chances = np.where(counts <= most, 1, most / self._time / np.maximum(counts, 1))
        self._chances[-1] *= with_unlabelled
        self.is_sampled = bool(((self._chances > 0) & (self._chances < 1)).any())

    def draw(self, *seed: object) -> Examples:
        study, recordings = self._study, self._recordings
        rows = self._rows(seeded(study.seed, "pool", *seed))
        record = self._widest.record
        shapes = {name: record[name].shape for name in record.names or ()}
        shapes[POSITIONS] = (len(self._widest.layout), 3)
        count = sum(map(len, rows))
        inputs: Tensors = {n: np.full((count, *s), np.nan, np.float32) for n, s in shapes.items()}
        drawn = [(each, kept) for each, kept in zip(recordings, rows, strict=True) if len(kept)]
        filled = 0
        for recording, kept in drawn:
            channels = slice(len(recording.features.layout))
            for part in recording.features.inputs(kept):
                windows = slice(filled, filled + len(part[POSITIONS]))
                for name, values in part.items():
                    inputs[name][(windows, *[channels] * CHANNEL_AXES[name])] = values
                filled = windows.stop
        labels = np.concatenate([r.labels[kept] for r, kept in zip(recordings, rows, strict=True)])
        subjects = np.unique([each.subject for each in recordings], return_inverse=True)[1]
        owners = np.repeat(subjects, list(map(len, rows)))
        in_a_row = np.concatenate([np.empty(0, bool), *(follows(*each, study) for each in drawn)])
        mining = None
        if self._mining:
            flags = np.hstack([own[:, kept] for own, kept in zip(self._mining, rows, strict=True)])
            mining = flags[0], flags[1]
        return Examples(inputs, labels.astype(np.int64), owners, in_a_row, mining)

    def _rows(self, rng: np.random.Generator) -> list[Ints]:
        rows: list[Ints] = []
        for number, (recording, usable) in enumerate(
            zip(self._recordings, self._judged, strict=True)
        ):
            drawn = rng.random(len(usable)) < self._chances[recording.labels]
            if self._mining:
                drawn |= self._mining[number][1]
            leads_to_drawn = np.convolve(drawn, np.ones(self._time))[self._time - 1 :] > 0
            rows.append(np.flatnonzero(leads_to_drawn & usable))
        return rows


def pool_examples(
    recordings: Sequence[LabelledRecording], study: Study, *, most_bytes: int | None = None
) -> Examples:
    """One draw of the labelled windows."""
    return Pool(recordings, study, most_bytes=most_bytes).draw()


def _for_mining(recording: LabelledRecording, study: Study) -> Bools:
    """(2, windows): the background that lies clear of every event, and the rejected alarms.

    An alarm just before or after an event is not a false one, so it must not be trained away.
    """
    assert study.events
    clear = recording.labels == study.background
    if not recording.events:
        return np.stack([clear, np.zeros_like(clear)])
    onsets_s = recording.features.windows()[0]
    rejected = clear & rejected_windows(recording.events, study, onsets_s)
    for event in class_events(recording.events, study, study.events.label):
        end_s = event.onset_s + event.duration_s + TOLERANCE_AFTER_S
        clear[slice(*np.searchsorted(onsets_s, [event.onset_s - TOLERANCE_BEFORE_S, end_s]))] = (
            False
        )
    return np.stack([clear, rejected])
